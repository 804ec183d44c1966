"""MNIST and Fashion-MNIST through torchvision."""

import gzip
import shutil
import socket
import tempfile
import zlib
from pathlib import Path

from torch import Tensor

_FILES = [f"{part}-{kind}-ubyte" for part in ("train", "t10k") for kind in ("images-idx3", "labels-idx1")]
Split = tuple[Tensor, Tensor]


def _read(dataset: type, root: Path | str, download: bool = False) -> tuple[Split, Split]:
    train, test = (dataset(str(root), train=part, download=download) for part in (True, False))
    if len(train.data) != len(train.targets) or len(test.data) != len(test.targets):
        raise RuntimeError("the numbers of images and of labels differ")
    return (train.data, train.targets), (test.data, test.targets)


def load_images(name: str, root: str, download: bool) -> tuple[Split, Split]:
    """The training and test splits, each as uint8 images ``(n, 28, 28)`` and labels."""
    from torchvision import datasets

    dataset = {"mnist": datasets.MNIST, "fashion_mnist": datasets.FashionMNIST}[name]
    raw = Path(root, dataset.__name__, "raw")
    try:
        if all((raw / file).is_file() for file in _FILES):
            return _read(dataset, root)
        for folder in (Path(root), raw):
            if all((folder / f"{file}.gz").is_file() for file in _FILES):
                with tempfile.TemporaryDirectory() as scratch:  # the folder itself may be read-only
                    unpacked = Path(scratch, dataset.__name__, "raw")
                    unpacked.mkdir(parents=True)
                    for file in _FILES:
                        with gzip.open(folder / f"{file}.gz") as source, (unpacked / file).open("wb") as target:
                            shutil.copyfileobj(source, target)
                    return _read(dataset, scratch)
    except (OSError, EOFError, zlib.error, RuntimeError, AssertionError, ValueError, TypeError, KeyError) as error:
        raise ValueError(f"The {dataset.__name__} files in {root} are damaged: {error}") from None

    reason = "data.download is false"
    if download:
        previous = socket.getdefaulttimeout()
        socket.setdefaulttimeout(15)
        try:
            return _read(dataset, root, download=True)
        except (RuntimeError, OSError):
            reason = "the download failed"
        finally:
            socket.setdefaulttimeout(previous)
    debian = " Debian's dataset-fashion-mnist puts them in /usr/share/datasets/fashion-mnist."
    raise FileNotFoundError(
        f"{dataset.__name__} is not in {root}, and {reason}. Put {', '.join(file + '.gz' for file in _FILES)} "
        f"there, or point data.root= to a folder that holds them.{debian if name == 'fashion_mnist' else ''}"
    )
