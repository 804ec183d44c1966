"""Named arrays from a user's ``.npz`` file."""

import zipfile
from collections.abc import Collection

import numpy as np

from convexsnn._arrays import Array

_MOST_BYTES = 2**33  # of the arrays, once unpacked


def names_in(path: str) -> list[str]:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
                names = [name.removesuffix(".npy") for name in archive.namelist()]
        except Exception:
            raise ValueError("it is not a .npz file, or it is truncated: write it with numpy.savez") from None
    if size > _MOST_BYTES:
        raise ValueError(f"it holds more than the limit of {_MOST_BYTES / 2**30:g} GiB: use a sample of its items")
    return names


def arrays_in(path: str, wanted: Collection[str], instead_of_objects: str) -> dict[str, Array]:
    """Those that it has. The last argument is advice, for a file that holds Python objects."""
    try:
        with open(path, "rb") as file, np.load(file) as content:
            return {name: np.asarray(content[name]) for name in wanted if name in content}
    except Exception as error:  # NumPy and zlib raise many kinds
        if "Object arrays" in str(error):
            raise ValueError(f"it holds Python objects, which are not read. {instead_of_objects}") from None
        raise ValueError(f"it is damaged ({error})") from None
