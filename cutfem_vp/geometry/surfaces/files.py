"""Reading the triangles of STL, OBJ and PLY files, ASCII or binary."""

import re

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError
from cutfem_vp.geometry.surfaces.ply import read_ply
from cutfem_vp.geometry.surfaces.polygons import triangulate
from cutfem_vp.text import decode

MAX_BYTES = 256 << 20
MAX_TRIANGLES = 1_000_000

_STL_HEADER = 84
_STL_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])

type Polygons = tuple[Array, Array, Array]
"""The vertices, each polygon's number of corners, and the indices of all the corners in turn."""


def read_triangles(content: bytes, suffix: str) -> Array:
    """The corners of each triangle, shaped (triangles, 3, 3), in the file's own units."""
    kind = suffix.lower().removeprefix(".")
    readers = {"stl": _read_stl, "obj": _read_obj, "ply": read_ply}
    if kind not in readers:
        cure = "use shape = 'step'" if kind in ("step", "stp") else "export it as one of them"
        raise InputError("", f"is not named .stl, .obj or .ply; {cure}")
    try:
        with np.errstate(all="ignore"):
            vertices, sizes, corners = readers[kind](content)
        if np.any((corners < 0) | (corners >= len(vertices))):
            raise ValueError("a face names a vertex that is missing")
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        problem = f"is no valid {kind.upper()} file ({str(error)[:60]!r}); export it again"
        raise InputError("", problem) from None
    count = int(np.maximum(sizes - 2, 0).sum())
    if count == 0:
        raise InputError("", "holds no triangles; export the surface again")
    if count > MAX_TRIANGLES:
        problem = f"has {count:,} triangles, over the limit of {MAX_TRIANGLES:,}"
        raise InputError("", f"{problem}; export it with a coarser tolerance")
    if not np.isfinite(vertices[corners]).all():
        raise InputError("", "has coordinates that are not numbers; export it again")
    by_size = kind == "ply" or bool(np.all(sizes == sizes[0]))
    return vertices[triangulate(vertices, sizes, corners, by_size)]


def _text(content: bytes) -> str:
    """The file's text in lower case, with one space between words."""
    lines = decode(content).lower().split("\n")
    return "\n".join(words for line in lines if (words := " ".join(line.split()))) + "\n"


def _points(lines: list[str]) -> Array:
    """The first three numbers of each line. Some locales write them with decimal commas."""
    if not lines:
        return np.zeros((0, 3))
    return np.loadtxt([line.replace(",", ".") for line in lines], usecols=(0, 1, 2), ndmin=2)


def _read_stl(content: bytes) -> Polygons:
    """An STL's triangles. A binary one may begin with "solid", or have padding or no count."""
    if re.search(r"^facet\b", _text(content[:4096]), re.MULTILINE):
        text = _text(content)
        lines = re.findall(r"^vertex (.*)", text, re.MULTILINE)
        facets = len(re.findall(r"^facet\b", text, re.MULTILINE))
        if len(lines) != 3 * facets or text.rfind("endsolid") < text.rfind("endfacet"):
            raise InputError("", "is cut short, or a facet lacks a vertex; export it again")
        vertices = _points(lines)
    elif len(content) < _STL_HEADER or b"\0" not in content:
        vertices = _points([])
    else:
        stated = int.from_bytes(content[80:_STL_HEADER], "little")
        present = (len(content) - _STL_HEADER) // _STL_RECORD.itemsize
        if stated > present:
            problem = f"is cut short after {present} of {stated} triangles"
            raise InputError("", f"{problem}; export it again")
        records = np.frombuffer(content, _STL_RECORD, stated or present, _STL_HEADER)
        vertices = records["corners"].reshape(-1, 3).astype(float)
    return vertices, np.full(len(vertices) // 3, 3), np.arange(len(vertices))


def _read_obj(content: bytes) -> Polygons:
    vertices: list[str] = []
    sizes, corners = [], []
    for line in _text(content).replace("\\\n", " ").split("\n"):
        kind, *words = line.partition("#")[0].split() or [""]
        if kind == "v":
            vertices.append(" ".join(words) or "?")
        elif kind == "f":
            numbers = [int(word.partition("/")[0]) for word in words]
            # A negative index counts back from the latest vertex.
            corners += [len(vertices) + n if n < 0 else n - 1 for n in numbers]
            sizes.append(len(numbers))
    return _points(vertices), np.array(sizes, dtype=int), np.array(corners, dtype=int)
