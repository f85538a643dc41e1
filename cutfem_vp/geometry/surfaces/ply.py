"""Reading the vertices and polygons of a PLY file, in text or in either byte order.

A binary file's faces may differ in length, which trimesh cannot read.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.text import decode

_TYPES = {
    **{"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"},
    **{"float": "f4", "double": "f8"},
}
"""The first names of the types. NumPy knows the later ones, such as uint8 and float32."""
_BYTE_ORDERS: dict[str, Any] = {"binary_little_endian": "<", "binary_big_endian": ">", "ascii": "="}


class _Property(NamedTuple):
    name: str
    kind: np.dtype
    stored: np.dtype
    """How the body holds it. The words of a text file are all turned into doubles."""
    counter: np.dtype | None
    """How the body holds the length of a list."""


class _Element(NamedTuple):
    name: str
    rows: int
    properties: list[_Property]


type _Table = dict[str, tuple[Array, Array]]
"""For each property, how many values each row has, and all the values."""


def read_ply(content: bytes) -> tuple[Array, Array, Array]:
    """The vertices, each polygon's number of corners, and the corners. A fault is a ValueError."""
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        content = decode(content).encode()
    end = re.search(rb"(?i)[\r\n]\s*end_header[ \t]*(\r\n|\r|\n)", content)
    if end is None:
        raise ValueError("its header has no end")
    form, elements = _header(content[: end.start()].decode("latin-1").lower())
    body = content[end.end() :]
    if form == "ascii":
        body = np.array(body.split(), dtype=float).tobytes()
    tables: dict[str, _Table] = {"vertex": {}, "face": {}}
    at = 0
    for element in elements:
        if element.rows and not (tables["vertex"] and tables["face"]):
            tables[element.name], at = _table(body, at, element)
    lists = [tables["face"].get(name) for name in ("vertex_indices", "vertex_index")]
    if (polygons := lists[0] or lists[1]) is None:
        return np.zeros((0, 3)), np.zeros(0, int), np.zeros(0, int)
    if not set("xyz") <= set(tables["vertex"]):
        raise ValueError("its vertices lack x, y or z")
    vertices = np.column_stack([tables["vertex"][axis][1] for axis in "xyz"]).astype(float)
    return vertices, polygons[0], polygons[1].astype(int)


def _header(text: str) -> tuple[str, list[_Element]]:
    form, elements = "", []

    def kind(name: str) -> np.dtype:
        if name not in _TYPES and not re.fullmatch(r"u?int(8|16|32|64)|float(16|32|64)", name):
            raise ValueError(f"{name} is no type")
        return np.dtype(_TYPES.get(name, name))

    def stored(name: str) -> np.dtype:
        return np.dtype(float) if form == "ascii" else kind(name).newbyteorder(_BYTE_ORDERS[form])

    for line in text.splitlines():
        match line.split():
            case ["format", name, *_] if name in _BYTE_ORDERS:
                form = name
            case ["element", name, rows] if form and rows.isdigit():
                elements.append(_Element(name, int(rows), []))
            case ["property", "list", counter, of, name] if elements:
                elements[-1].properties.append(
                    _Property(name, kind(of), stored(of), stored(counter))
                )
            case ["property", of, name] if elements:
                elements[-1].properties.append(_Property(name, kind(of), stored(of), None))
            case ["format" | "element" | "property", *_]:
                raise ValueError(f"cannot read '{line}'")
    return form, elements


def _table(body: bytes, at: int, element: _Element) -> tuple[_Table, int]:
    """An element that begins at byte `at`, and where it ends.

    It is read in runs of rows whose lists are equally long. Most files are one such run.
    """
    runs, left, window = [], element.rows, element.rows
    while left and element.properties:
        layout = _layout(body, at, element.properties)
        rows = np.frombuffer(
            body, layout, min(left, window, (len(body) - at) // layout.itemsize), at
        )
        for name in (
            f"{each.name} count" for each in element.properties if each.counter is not None
        ):
            if len(unlike := np.flatnonzero(rows[name] != rows[name][0])):
                rows = rows[: unlike[0]]
        runs.append(rows)
        at, left, window = at + rows.nbytes, left - len(rows), 16 + 2 * len(rows)
    table = {}
    for each in element.properties:
        columns = [rows[each.name] for rows in runs]
        sizes = np.repeat([column.shape[1] for column in columns], list(map(len, columns)))
        table[each.name] = sizes, np.concatenate(columns, axis=None).astype(each.kind)
    return table, at


def _layout(body: bytes, at: int, properties: list[_Property]) -> np.dtype:
    """The type of the row at byte `at`."""
    fields: list[tuple] = []
    for name, _, stored, counter in properties:
        count = 1.0
        if counter is not None and at + counter.itemsize <= len(body):
            count = np.frombuffer(body, counter, 1, at).item()
            fields.append((f"{name} count", counter))
            at += counter.itemsize
        elif counter is not None:
            count = np.inf
        if not 0 <= count <= (len(body) - at) / stored.itemsize:
            raise ValueError("it is cut short")
        fields.append((name, stored, (int(count),)))
        at += int(count) * stored.itemsize
    return np.dtype(fields)
