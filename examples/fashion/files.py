"""Read Fashion-MNIST through torchvision, from a folder or by downloading it.

The data set is by Han Xiao, Kashif Rasul and Roland Vollgraf of Zalando, under the MIT licence.
"""

import gzip
import shutil
import tempfile
import zlib
from http.client import HTTPException
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torchvision.datasets import FashionMNIST
from torchvision.datasets.mnist import read_image_file, read_label_file

NUM_CLASSES = len(FashionMNIST.classes)
IMAGE_SIZE = (28, 28)
DOWNLOAD_ROOT = Path("data")


class DataError(ValueError):
    """The data can't be used. The message is one line, and says what to do."""


class Labelled(NamedTuple):
    images: Tensor
    labels: Tensor


def read_fashion_mnist(folder: str | Path | None = None) -> tuple[Labelled, Labelled]:
    """The training set and the test set, with pixels as bytes.

    ``folder`` holds the four idx files, gzipped or not, or is a torchvision root. It is only
    read. With ``None``, torchvision downloads the files once, into ``data/``.
    """
    folder = _download() if folder is None else Path(folder).expanduser()
    try:
        if not folder.is_dir():
            raise DataError(f"{folder} is not a folder. Name the one with the Fashion-MNIST files.")
        if (raw := folder / "FashionMNIST" / "raw").is_dir():
            folder = raw
        return _read_split(folder, "train"), _read_split(folder, "t10k")
    except OSError as error:
        raise DataError(f"Can't read the Fashion-MNIST files in {folder}: {error}.") from error


def _download() -> Path:
    try:
        FashionMNIST(DOWNLOAD_ROOT, download=True)
    except (OSError, HTTPException, RuntimeError, AssertionError, TypeError, ValueError) as error:
        raise DataError(
            f"Can't get Fashion-MNIST into {DOWNLOAD_ROOT}/ ({' '.join(str(error).split())}). "
            f"Check the network and delete {DOWNLOAD_ROOT / 'FashionMNIST'}, or name a folder "
            "that has the files."
        ) from error
    return DOWNLOAD_ROOT


def _read_split(folder: Path, prefix: str) -> Labelled:
    image_file = _find(folder, f"{prefix}-images-idx3-ubyte")
    label_file = _find(folder, f"{prefix}-labels-idx1-ubyte")
    images, labels = _parse(image_file), _parse(label_file)
    if images.shape[1:] != IMAGE_SIZE:
        raise _damaged(image_file, "its images are not 28 by 28")
    if len(labels) != len(images):
        raise _damaged(label_file, f"it has {len(labels)} labels for {len(images)} images")
    if not torch.equal(labels.unique(), torch.arange(NUM_CLASSES)):
        raise _damaged(label_file, f"its classes are not 0 to {NUM_CLASSES - 1}")
    return Labelled(images, labels)


def _find(folder: Path, name: str) -> Path:
    for path in (folder / name, folder / f"{name}.gz"):
        if path.is_file():
            return path
    raise DataError(
        f"{folder} has neither {name} nor {name}.gz. Name a folder with all four Fashion-MNIST "
        "files, or name none to download them."
    )


def _parse(path: Path) -> Tensor:
    read = read_image_file if "images" in path.name else read_label_file
    try:
        if path.suffix != ".gz":
            return read(str(path))
        # torchvision parses only unpacked files, and the user's folder may be read-only.
        with tempfile.TemporaryDirectory() as scratch:
            unpacked = Path(scratch, path.stem)
            with gzip.open(path) as source, unpacked.open("wb") as target:
                shutil.copyfileobj(source, target)
            return read(str(unpacked))
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise _damaged(path, "it is not a complete gzip file") from error
    except (AssertionError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise _damaged(path, "it is not a complete idx file of the right kind") from error


def _damaged(path: Path, reason: str) -> DataError:
    return DataError(f"{path} is damaged: {reason}. Replace it with a fresh copy.")
