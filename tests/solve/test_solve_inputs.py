"""The containers that users' numbers come in."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import convexsnn as cs
from convexsnn import solve

FRAME = pd.DataFrame({"size": [1.5, 2, 3, 4.5, 5], "rooms": [1, 2, 2, 3, 5], "town": list("ababc")})
PRICE = pd.Series([3.0, 5.5, 6, 9, 12])


@pytest.mark.parametrize(
    "frame",
    [pd.get_dummies(FRAME), pd.get_dummies(FRAME).convert_dtypes(), pd.get_dummies(FRAME, sparse=True)],
    ids=["bool", "nullable", "sparse"],
)
def test_a_frame_with_dummy_columns_is_solved(frame):
    sol, (x, _) = solve.nnls(frame, PRICE), scipy.optimize.nnls(pd.get_dummies(FRAME, dtype=float), PRICE)
    assert sol.status == solve.Status.OPTIMAL and sol.x.numpy() == pytest.approx(x, abs=1e-6)
    assert cs.LIF.from_weights(frame).input_weight[0].tolist() == [1.5, 1, 1, 0, 0]


@pytest.mark.parametrize(
    "b",
    [
        *(np.array([1, 2], dtype) for dtype in (">f8", ">i4", np.uint64, np.longdouble, np.float16, object)),
        np.array([2.0, 1.0])[::-1],
        np.ma.array([1, 2]),
        [Decimal(1), Fraction(4, 2)],
    ],
    ids=repr,
)
def test_every_kind_of_number_is_taken(b):
    assert solve.nnls(np.eye(2), b).x.tolist() == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("b", "cause"),
    [
        (pd.Series([1, "2"]), "holds '2'"),
        (["1", "2"], "holds <U1"),
        ([1, None], "holds None"),
        ([1, pd.NA], "holds <NA>"),
        (pd.array([1, None], "Int64"), "finite|<NA>"),
        (np.ma.array([1, 2], mask=[False, True]), "masked"),
        (np.array(["2020", "2021"], "datetime64[Y]"), "datetime"),
        ([1, 2j], "real"),
    ],
    ids=str,
)
def test_what_is_no_number_is_named(b, cause):
    with pytest.raises(ValueError, match=f"^b .*({cause})"):
        solve.nnls(np.eye(2), b)
