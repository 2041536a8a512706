"""The one place where a file is opened, unpacked and decoded."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable
from functools import cached_property
from io import BytesIO
from pathlib import Path
from typing import Any

from torch_gsbog.memory import require_memory
from torch_gsbog.problem.description import Description

FilePath = str | os.PathLike[str]

# Real graph files shrink 3 to 40 times, and bombs about 1,000 times.
MAX_EXPANSION = 200
_ALWAYS_UNPACKED = 2**24
# Parsing holds the text, a copy of it and the columns at once.
_MEMORY_PER_BYTE = 6

_UNPACKERS: dict[bytes, Callable[[BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_DAMAGE = OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class Document:
    """A file's content, and messages that point into it."""

    def __init__(self, path: FilePath, encoding: str | None = None) -> None:
        self.path = Path(path).expanduser()
        self.encoding = encoding
        self.description = Description(self.path.name)
        self._guessed_line: int | None = None  # the first that needed a guess at the code page
        if self.path.is_dir():
            raise self.error("this is a folder. Pass the path of a file in it.")
        self.require_room(self.path.stat().st_size, packed=None)
        self.raw = self._unpacked(self.path.read_bytes())

    @cached_property
    def text(self) -> bytes:
        """The content as UTF-8 with `\\n` line ends and no byte-order mark."""
        text = self._as_utf8().removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
        if b"\r" in text:
            text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if (zero := text.find(b"\0")) >= 0:
            cause = "there is a zero byte, so this file is damaged or not text. Export it as CSV."
            raise self.error(cause, text.count(b"\n", 0, zero) + 1)
        return text

    def line_at(self, offset: int) -> int:
        """The number of the line that holds `text[offset]`."""
        return self.text.count(b"\n", 0, offset) + 1

    def error(self, cause: str, line: int | str | None = None) -> ValueError:
        return ValueError(self._located(cause, line))

    def warn(
        self, cause: str, line: int | str | None = None, kind: type[Warning] = UserWarning
    ) -> None:
        # The warning is about a line of this file, not one of the program.
        warnings.warn_explicit(self._located(cause, line), kind, "read_graph", 0)

    def warn_if_guessed(self) -> None:
        """For formats in which text is more than comments."""
        if self._guessed_line is not None:
            self.warn(
                "this is not UTF-8, so it was read as Western European (cp1252). If names look "
                "wrong, pass the file's code page, such as encoding='cp1251'.",
                self._guessed_line,
            )

    def require_room(self, size: int, packed: int | None) -> None:
        """Refuse content of `size` bytes that is a bomb, or too large to parse in memory."""
        if packed is not None and size > max(_ALWAYS_UNPACKED, MAX_EXPANSION * packed):
            raise self.error(
                f"it unpacks to over {MAX_EXPANSION} times its size, the limit that stops "
                "decompression bombs. If you trust it, unpack it first or export it as CSV."
            )
        require_memory(f"Reading {self.path}", _MEMORY_PER_BYTE * size, "Use a smaller graph.")

    def _located(self, cause: str, line: int | str | None) -> str:
        place = "" if line is None else f", line {line}" if isinstance(line, int) else f", {line}"
        return f"{self.path}{place}: {cause}"

    def _unpacked(self, content: bytes) -> bytes:
        unpack = next((f for magic, f in _UNPACKERS.items() if content.startswith(magic)), None)
        if content.startswith(b"PK\x03\x04") and b"[Content_Types].xml" not in content:
            unpack = self._only_file  # a zip, and no workbook
        if unpack is None:
            return content
        packed, plain = BytesIO(content), BytesIO()
        try:
            with unpack(packed) as stream:
                while chunk := stream.read(2**22):
                    plain.write(chunk)
                    self.require_room(plain.tell(), packed.tell())
        except _DAMAGE as error:
            raise self.error(f"the archive is cut or damaged ({error}). Fetch it again.") from error
        return plain.getvalue()

    def _only_file(self, packed: BytesIO) -> Any:
        archive = zipfile.ZipFile(packed)
        # macOS adds files of its own.
        names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)\.", name)]
        if len(names) != 1:
            raise self.error(
                f"this is no .xlsx workbook, but an archive of {len(names):,} files. Unpack it and "
                "pass its folder, or if it is a spreadsheet, save it as .xlsx."
            )
        return archive.open(names[0])

    def _as_utf8(self) -> bytes:
        encoding = _marked_encoding(self.raw) or self.encoding or _declared_encoding(self.raw)
        if encoding is None and self.raw.isascii():
            return self.raw
        try:
            return self.raw.decode(encoding or "utf-8").encode()
        except LookupError as error:
            cause = f"the encoding {encoding!r} is not known. Pass a name like 'cp1252'."
            raise self.error(cause) from error
        except UnicodeDecodeError as error:
            before = self.raw[: error.start].decode(encoding or "utf-8", "replace")
            line = len((before + ".").splitlines())
            if encoding is not None:
                raise self.error(
                    f"this is not {encoding} text. Save it as UTF-8, or pass the right encoding.",
                    line,
                ) from error
        self._guessed_line = line
        # One line pasted from elsewhere must not garble the UTF-8 of all the others.
        return b"".join(map(_guess_utf8, self.raw.splitlines(keepends=True)))


def _guess_utf8(line: bytes) -> bytes:
    try:
        return line.decode().encode()
    except UnicodeDecodeError:
        return line.decode("cp1252", "backslashreplace").encode()


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit and separator.
    start = content[:512]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 8 and min(even, odd) <= len(start) // 64:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _declared_encoding(content: bytes) -> str | None:
    declared = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", content[:512])
    # A declaration of UTF-16 that can be read as ASCII is left over from an earlier form.
    if declared is None or declared[1].lower().startswith(b"utf"):
        return None
    return declared[1].decode()
