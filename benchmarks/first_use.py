"""The time that a new user waits for Numba: the first use of each part in one process, with an empty cache.

To race another version, put its folder on ``PYTHONPATH``.
"""

import os
import tempfile

_CACHE = tempfile.TemporaryDirectory()
os.environ["NUMBA_CACHE_DIR"] = _CACHE.name  # before Numba is imported

import torch  # noqa: E402
from common import duration, once, start, table  # noqa: E402

import convexsnn as cs  # noqa: E402

_STEPS = torch.linspace(0, 0.1, 10)[:, None, None]


def _integrator() -> cs.DynamicSNN:
    return cs.DynamicSNN([[0.0]], [[1.0]])


def _lif() -> None:
    spikes, _ = cs.LIF(4, 8)(torch.randn(10, 2, 4))
    spikes.sum().backward()


def compiling() -> None:
    parts = {
        "a ConvexSNN, forward and backward": lambda: cs.ConvexSNN(4, 3, 20)(torch.randn(8, 4)).sum().backward(),
        "a LIF, forward and backward": _lif,
        "a lasso, sliding": lambda: cs.solve.lasso([[1, 0], [0, 2]], [3, -1], 1.0, slide=True),
        "a QP, sliding": lambda: cs.solve.qp([[2, 0], [0, 2]], [-2, -5], [[1, 1]], upper=[2], slide=True),
        "a DynamicSNN": lambda: _integrator()(_STEPS),
        "its stepper": lambda: _integrator().stepper()([1.0]),
        "a DynamicsRule": lambda: cs.DynamicsRule(_integrator()).observe(_STEPS, _STEPS),
        "a BalanceRule": lambda: cs.BalanceRule(cs.networks.random_code(1)).observe(_STEPS),
    }
    times = {name: once(run)[0] for name, run in parts.items()}
    times["together"] = sum(times.values())
    table("First use", ["", "time"], ((name, duration(seconds)) for name, seconds in times.items()))


if __name__ == "__main__":
    start(__doc__, compiling)
