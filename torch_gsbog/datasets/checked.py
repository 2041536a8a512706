"""A dataset of one graph, built from files whose SHA-256 is known."""

import hashlib
import os
import shutil
import sys
import tempfile
import urllib.request
from collections.abc import Callable
from http.client import HTTPException
from pathlib import Path
from typing import ClassVar, NamedTuple

from torch_geometric.data import Data, InMemoryDataset

GITHUB = "https://raw.githubusercontent.com"
_TIMEOUT_SECONDS = 30


class RemoteFile(NamedTuple):
    name: str
    url: str
    sha256: str


class CheckedDataset(InMemoryDataset):
    """Files are downloaded once and checked at every use.

    If the variable GSBOG_DATA names a folder, they are read from there instead, and nothing is
    downloaded or written.

    Args:
        root: Where downloads are kept. By default, `torch_gsbog` in the user's cache folder.
        transform: Applied to the graph at each access.
    """

    folder: ClassVar[str]
    files: ClassVar[tuple[RemoteFile, ...]]

    def __init__(
        self, root: str | os.PathLike | None = None, transform: Callable | None = None
    ) -> None:
        self._given_folder = os.environ.get("GSBOG_DATA")
        cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "torch_gsbog"
        super().__init__(os.fspath(self._given_folder or root or cache), transform)
        for file, path in zip(self.files, self.raw_paths, strict=True):
            if (found := _sha256(path)) != file.sha256:
                raise ValueError(
                    f"{path} has the SHA-256 {found}, not {file.sha256}. "
                    f"Delete it, or replace it with {file.url}."
                )
        # Reading takes under a second, so there is no processed copy to go stale.
        self.data, self.slices = self.collate([self.read(*self.raw_paths)])

    def read(self, *paths: str) -> Data:
        raise NotImplementedError

    @property
    def raw_dir(self) -> str:
        return os.path.join(self.root, self.folder)

    @property
    def raw_file_names(self) -> list[str]:
        return [file.name for file in self.files]

    @property
    def has_download(self) -> bool:
        return True

    def _download(self) -> None:
        # PyG's own would create the folder first, even under GSBOG_DATA.
        self.download()

    def download(self) -> None:
        for file, path in zip(self.files, map(Path, self.raw_paths), strict=True):
            if path.exists():
                continue
            if self._given_folder:
                raise FileNotFoundError(
                    f"GSBOG_DATA is set, but {path} is missing. "
                    f"Save {file.url} there, or unset GSBOG_DATA to have it downloaded."
                )
            _fetch(file, path)


def _fetch(file: RemoteFile, path: Path) -> None:
    """Only a whole and correct file ever gets its name."""
    print(f"Downloading {file.url}", file=sys.stderr)
    path.parent.mkdir(parents=True, exist_ok=True)
    remedy = f"Try again, or get it another way and save it as {path}."
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        part = Path(folder) / file.name
        try:
            with (
                urllib.request.urlopen(file.url, timeout=_TIMEOUT_SECONDS) as response,
                part.open("wb") as output,
            ):
                shutil.copyfileobj(response, output)
        except (OSError, HTTPException) as error:
            raise OSError(f"Could not download {file.url}: {error}. {remedy}") from error
        if (found := _sha256(part)) != file.sha256:
            raise OSError(
                f"{file.url} arrived with the SHA-256 {found}, not {file.sha256}. {remedy}"
            )
        part.replace(path)


def _sha256(path: str | Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
