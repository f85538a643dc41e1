"""Shapes that are read from files, and what stands for a file in a stored case."""

from __future__ import annotations

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from pydantic import PlainValidator

from cutfem_vp.errors import InputError
from cutfem_vp.geometry.shape import Shape
from cutfem_vp.text import read_bytes


def read_file(path: Path, limit: int) -> tuple[bytes, str]:
    """A file's content and its suffix, both from within it if it is named `.gz`."""
    content = read_bytes(path, limit)
    if path.suffix.lower() != ".gz":
        return content, path.suffix.lower()
    return unzipped(content, limit), Path(path.stem).suffix.lower()


def unzipped(content: bytes, limit: int) -> bytes:
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limit + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError("", "is no whole gzip file; compress it again") from None
    if len(content) > limit:
        raise InputError("", f"unpacks to over the limit of {limit >> 20} MiB; give a smaller file")
    return content


class StoredFile:
    """Stands for a file that was stored with a result. It prints as the old path.

    It holds the file's triangles as a `Surface`, or its bytes, or both.
    """

    def __init__(self, path: str, surface: Any = None, source: bytes = b"") -> None:
        self.path, self.surface, self.source = path, surface, source

    def __str__(self) -> str:
        return self.path

    def __fspath__(self) -> str:
        return self.path

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Path | StoredFile) and str(other) == self.path

    def __hash__(self) -> int:
        return hash(Path(self.path))


def _as_file(value: Any) -> Path | StoredFile:
    if not isinstance(value, str | Path | StoredFile):
        raise ValueError(f"should be a path in quotes, not {value!r:.60}")
    return value if isinstance(value, StoredFile) else Path(value).absolute()


class Filed(Shape):
    """A shape that a file describes."""

    file: Annotated[Path | StoredFile, PlainValidator(_as_file)]

    @property
    def source(self) -> bytes:
        """The file's bytes, for a shape that a stored case cannot rebuild without them."""
        return b""

    @property
    def notes(self) -> tuple[str, ...]:
        """What was changed in reading the file, that the user may not expect."""
        raise NotImplementedError

    def _read(self, limit: int) -> bytes:
        file = self.file
        return file.source if isinstance(file, StoredFile) else read_file(file, limit)[0]

    @contextmanager
    def _naming_file(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError("file", f"{self.file} {error.problem}") from None
