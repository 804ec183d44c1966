"""PhysioNet's QT database (Laguna et al. 1997), as Yin, Corradi and Bohté (2021) encoded it in spikes."""

import hashlib
import http.client
import io
import sys
import urllib.request
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import torch
from torch import Tensor

from convexsnn import _files

SOURCE = "https://raw.githubusercontent.com/byin-cwi/Efficient-spiking-networks/main/data"
SHA256 = {
    "QTDB_train.mat": "72d1a10c96f1540880447e07256835d66da419c0b34f3dff495731a7928c5bc7",
    "QTDB_test.mat": "916f11e21679a5b61988305bbb7cd1e6df8b34f1ed4a157a7a4e295d400ef232",
}
CHANNELS, CLASSES = 4, 6
_PATIENCE = 15  # seconds without an answer
_MOST_BYTES = 2**26  # well above either file


class Records(NamedTuple):
    x: Tensor  # (items, time, CHANNELS): a rise and a fall of each of two leads
    y: Tensor  # one-hot, (items, time, CLASSES); all zero where a step has no label
    published: bool  # the file has the checksum of the original


def _download(path: Path) -> None:
    print(f"Downloading {SOURCE}/{path.name}", file=sys.stderr)
    with urllib.request.urlopen(f"{SOURCE}/{path.name}", timeout=_PATIENCE) as response:
        content = response.read(_MOST_BYTES)
    if hashlib.sha256(content).hexdigest() != SHA256[path.name]:
        raise OSError("what arrived has the wrong checksum")
    path.parent.mkdir(parents=True, exist_ok=True)
    with _files.atomic(path) as file:
        file.write(content)


def _read(path: Path) -> Records:
    content = path.read_bytes()
    try:
        arrays = scipy.io.loadmat(io.BytesIO(content), variable_names=("x", "y"))
        x, y = (arrays[name].astype(np.float32, casting="same_kind", order="C") for name in ("x", "y"))
    except Exception:  # SciPy's reader raises many kinds
        raise ValueError(f"{path} is damaged, or is no MATLAB file with the arrays x and y: replace it") from None
    if x.shape[2:] != (CHANNELS,) or y.shape != (*x.shape[:2], CLASSES) or not x.size:
        raise ValueError(
            f"{path} must hold x (items, time, {CHANNELS}) and y (items, time, {CLASSES}), got {x.shape} and {y.shape}"
        )
    if not np.isfinite(x).all() or not np.isin(y, (0, 1)).all():
        raise ValueError(f"{path} is damaged: x must be finite, and y one-hot")
    return Records(torch.from_numpy(x), torch.from_numpy(y), hashlib.sha256(content).hexdigest() == SHA256[path.name])


def load(root: str, download: bool) -> list[Records]:
    """The training and the test records."""
    paths = [Path(root, name) for name in SHA256]
    for path in (path for path in paths if not path.is_file()):
        try:
            if not download:
                raise OSError("data.download is false")
            _download(path)
        except (OSError, http.client.HTTPException) as error:
            raise FileNotFoundError(
                f"{path.name} is not in {root}, and could not be downloaded ({error}). Put {' and '.join(SHA256)} "
                f"there, from {SOURCE}/, or point data.root= to a folder that holds them."
            ) from None
    return [_read(path) for path in paths]
