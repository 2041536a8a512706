"""Files that are either whole or absent."""

import os
import pickle
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor

FilePath = str | os.PathLike[str]


@contextmanager
def replacing(path: FilePath, mode: str = "wb", **options: Any) -> Iterator[IO[Any]]:
    """Open a file that takes the place of `path` only once it is complete."""
    final = Path(path).expanduser().resolve()
    if final.is_dir():
        raise ValueError(f"{path} is a folder. Pass the name of a file.")
    final.parent.mkdir(parents=True, exist_ok=True)
    draft = final.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, mode, **options) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if final.exists():
            draft.chmod(final.stat().st_mode)
        draft.replace(final)
    finally:
        draft.unlink(missing_ok=True)


def stored(tensor: Tensor) -> Tensor:
    """A plain CPU tensor with memory of its own: `torch.save` writes all that a view looks at."""
    whole = tensor.is_contiguous() and tensor.untyped_storage().nbytes() == tensor.nbytes
    if whole and type(tensor) is Tensor:
        return tensor.detach().cpu()
    return torch.empty(tensor.shape, dtype=tensor.dtype).copy_(tensor.detach())


def write_archive(content: dict[str, Any], path: FilePath) -> None:
    with replacing(path) as file:
        torch.save(content, file)


def read_archive(path: FilePath) -> Any:
    """The tensors and plain values in a file of `torch.save`. No code in the file is run."""
    with open(Path(path).expanduser(), "rb") as file:
        try:
            _check_sums(file)
            file.seek(0)
            return torch.load(file, map_location="cpu", weights_only=True)
        except MemoryError:
            raise
        except pickle.UnpicklingError as error:
            raise ValueError(
                f"{path} holds Python objects, so it is not a saved bridge. "
                "Pass a file written by Bridge.save."
            ) from error
        except Exception as error:  # damage surfaces as almost any type
            raise ValueError(
                f"{path} is cut short, damaged or not a saved bridge. "
                "Pass a whole file written by Bridge.save."
            ) from error


def _check_sums(file: IO[bytes]) -> None:
    """`torch.load` skips the checksums, and would take a flipped bit for data."""
    with zipfile.ZipFile(file) as archive:
        if any(part.compress_type != zipfile.ZIP_STORED for part in archive.infolist()):
            raise zipfile.BadZipFile("torch.save does not compress")
        if archive.testzip() is not None:
            raise zipfile.BadZipFile("wrong checksum")
