"""Reading the triangles of STL, OBJ and PLY files, ASCII or binary."""

import io
import re
import warnings

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError
from cutfem_vp.text import decode

MAX_BYTES = 256 << 20
MAX_TRIANGLES = 1_000_000
FORMATS = ("stl", "obj", "ply")

_STL_HEADER, _STL_RECORD = 84, 50


def read_triangles(content: bytes, suffix: str) -> Array:
    """The corners of each triangle, shaped (triangles, 3, 3), in the file's own units."""
    kind = suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise InputError("", "is not named .stl, .obj or .ply; export the surface as one of them")
    content, expected = {"stl": _plain_stl, "obj": _plain_obj, "ply": _plain_ply}[kind](content)
    _check_count(expected)
    import trimesh

    try:
        with warnings.catch_warnings(action="ignore"):
            scene = trimesh.load_scene(
                io.BytesIO(content), kind, process=False, skip_materials=True
            )
            meshes = [mesh for mesh in scene.geometry.values() if hasattr(mesh, "faces")]
            corners = np.concatenate([np.zeros((0, 3, 3)), *(mesh.triangles for mesh in meshes)])
    except Exception as error:  # the readers raise whatever their parsing runs into
        problem = f"is no valid {kind.upper()} file ({str(error)[:60]!r}); export it again"
        raise InputError("", problem) from None
    if len(corners) < max(expected, 1):
        found = f"only {len(corners)} of its {expected}" if expected else "no"
        raise InputError("", f"holds {found} triangles; export the surface again")
    _check_count(len(corners))
    if not np.isfinite(corners).all():
        raise InputError("", "has coordinates that are not numbers; export it again")
    return corners


def _check_count(triangles: int) -> None:
    if triangles > MAX_TRIANGLES:
        problem = f"has {triangles:,} triangles, over the limit of {MAX_TRIANGLES:,}"
        raise InputError("", f"{problem}; export it with a coarser tolerance")


def _text(content: bytes) -> str:
    """In lower case, one space between words. Only names and comments can be other than ASCII."""
    lines = decode(content, errors="replace").lower().split("\n")
    return "\n".join(words for line in lines if (words := " ".join(line.split()))) + "\n"


def _plain_stl(content: bytes) -> tuple[bytes, int]:
    """The file in the form that trimesh reads, and the least number of triangles it should give.

    Binary files may also begin with the word "solid", and some carry a wrong count or padding.
    """
    if re.search(r"^facet\b", _text(content[:4096]), re.MULTILINE):
        text = _text(content)
        corners = re.findall(r"^vertex .*\n", text, re.MULTILINE)
        facets = len(re.findall(r"^facet\b", text, re.MULTILINE))
        if len(corners) != 3 * facets or text.rfind("endsolid") < text.rfind("endfacet"):
            raise InputError("", "is cut short, or a facet lacks a vertex; export it again")
        numbers = "".join(corners)
        if "," in numbers and "." not in numbers:  # written in a locale with decimal commas
            numbers = numbers.replace(",", ".")
        return f"solid\n{numbers}endsolid\n".encode(), facets
    if len(content) < _STL_HEADER or b"\0" not in content:
        return b"solid\nendsolid\n", 0
    stated = int.from_bytes(content[80:_STL_HEADER], "little")
    present = (len(content) - _STL_HEADER) // _STL_RECORD
    if stated > present:
        raise InputError("", f"is cut short after {present} of {stated} triangles; export it again")
    count = stated or present
    records = content[_STL_HEADER : _STL_HEADER + count * _STL_RECORD]
    return bytes(80) + count.to_bytes(4, "little") + records, count


def _plain_obj(content: bytes) -> tuple[bytes, int]:
    """Vertices and faces alone, which keeps materials and textures from being looked for."""
    lines = []
    vertices = triangles = 0
    for line in _text(content).replace("\\\n", " ").split("\n"):
        kind, *words = line.partition("#")[0].split() or [""]
        if kind == "v":
            vertices += 1
            lines.append(" ".join(["v", *words[:3]]).replace(",", "."))
        elif kind == "f":
            numbers = [word.partition("/")[0] for word in words]
            # A negative index counts back from the latest vertex.
            indices = [
                str(vertices + 1 + int(n)) if re.fullmatch(r"-\d+", n) else n for n in numbers
            ]
            triangles += len(indices) - 2
            lines.append(" ".join(["f", *indices]))
    return "\n".join(lines).encode(), triangles


def _plain_ply(content: bytes) -> tuple[bytes, int]:
    header = _text(content[:8192])
    stated = re.search(r"^element face (\d+)", header, re.MULTILINE)
    is_text = re.search(r"^format ascii", header, re.MULTILINE)
    head, mark, body = (_text(content).encode() if is_text else content).partition(b"end_header")
    head = re.sub(rb"(?m)^(comment|obj_info).*\n", b"", head)  # which may be in any code page
    return head + mark + body, int(stated[1]) if stated else 0
