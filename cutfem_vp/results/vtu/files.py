"""Writing a `.vtu` file, and a `.pvd` file that lists one for each time."""

import base64
import zlib
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.parallel import on_root
from cutfem_vp.results import output
from cutfem_vp.results.grids import lattices
from cutfem_vp.results.measures.probing import layout_of
from cutfem_vp.results.solution import Solution
from cutfem_vp.results.vtkhdf.grid import copied, sectors_of
from cutfem_vp.results.vtkhdf.writer import check_refine, point_data, usual_refine
from cutfem_vp.results.vtu.conforming import AROUND, conforming_cells
from cutfem_vp.results.vtu.copies import filled

_TYPES = {"f4": "Float32", "f8": "Float64", "i8": "Int64", "u1": "UInt8"}
_BLOCK = 1 << 20


def write_view(result: Solution, path: Path, overwrite: bool, refine: int | None) -> None:
    """Collective."""
    if path.suffix == ".pvd":
        Collection(result, path, overwrite, refine).add_frame(result, None, result.time or 0.0)
        return
    on_root(result.comm, lambda: output.refuse_to_replace(path, overwrite))
    comm, own = result.comm, getattr(result, "own_cells", None)
    if own is not None and refine is None:
        layout, points, cells = own()
        is_box = cells.shape[1] == 2 ** points.shape[1]
        blocks = [cells[:, AROUND[: cells.shape[1]]] if is_box else cells]
    else:
        layout, refine = layout_of(result), usual_refine(result) if refine is None else refine
        points, blocks = conforming_cells(layout, check_refine(refine))
    depths = np.zeros(len(points))  # the fields go on behind the walls as far as the cells reach
    for block in blocks:
        np.maximum.at(depths, block, 2 * norm(np.ptp(points[block], axis=1))[:, None])
    shares = []
    for numbers in lattices.slabs(len(points)):
        mine = np.array_split(numbers, comm.size)[comm.rank]
        shares += comm.gather(point_data(result, layout.place(points[mine]), depths[mine])) or []

    def write() -> None:
        sectors = sectors_of(layout, len(points))
        places, rows, typed = filled(layout, points, blocks, sectors)
        data = {name: np.concatenate([share[name] for share in shares]) for name in shares[0]}
        for name, values in data.items():
            copies = [copied(layout, name, values, copy) for copy in layout.copies(sectors)]
            data[name] = np.concatenate(copies)[rows]
        output.write_text(path, _grid_text(places, typed, data, result.time), overwrite)

    on_root(comm, write)


def _grid_text(
    points: Array, typed: list[tuple[int, Array]], data: dict[str, Array], time: float | None
) -> str:
    counts = [len(cells) for _, cells in typed]
    cells = {
        "connectivity": np.concatenate([cells.ravel() for _, cells in typed]).astype("i8"),
        "offsets": np.repeat([cells.shape[1] for _, cells in typed], counts).cumsum(dtype="i8"),
        "types": np.repeat([kind for kind, _ in typed], counts).astype("u1"),
    }
    lines = [
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian"'
        ' header_type="UInt64" compressor="vtkZLibDataCompressor">',
        "<UnstructuredGrid>",
        ""
        if time is None
        else f"<FieldData>{_array('TimeValue', np.array([time], 'f8'))}</FieldData>",
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{sum(counts)}">',
        f"<Points>{_array('points', points)}</Points>",
        "<Cells>",
        *map(_array, cells, cells.values()),
        '</Cells><PointData Vectors="velocity">',
        *map(_array, data, data.values()),
        "</PointData></Piece></UnstructuredGrid></VTKFile>\n",
    ]
    return "\n".join(lines)


def _array(name: str, values: Array) -> str:
    """In compressed blocks, after a header with their count and their sizes."""
    raw = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).tobytes()
    blocks = [zlib.compress(raw[i : i + _BLOCK], 1) for i in range(0, len(raw), _BLOCK)]
    header = np.array([len(blocks), _BLOCK, len(raw) % _BLOCK, *map(len, blocks)], "<u8")
    text = (base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))).decode()
    shape = f'NumberOfTuples="{len(values)}" NumberOfComponents="{values[0].size}"'
    kind = _TYPES[values.dtype.str[1:]]
    return f'<DataArray type="{kind}" Name="{name}" {shape} format="binary">{text}</DataArray>'


class Collection:
    """A `.pvd` file, with its frames in a folder of its name. It is whole after each frame."""

    def __init__(self, result: Solution, path: Path, overwrite: bool, refine: int | None) -> None:
        self.path, self.comm, self._overwrite, self._refine = path, result.comm, overwrite, refine
        self._entries: list[str] = []
        on_root(self.comm, lambda: output.refuse_to_replace(path, overwrite))

    def add_frame(self, result: Solution, _summary: object, time: float) -> None:
        name = f"{self.path.stem}/{self.path.stem}-{len(self._entries):05}.vtu"
        write_view(result, self.path.parent / name, self._overwrite, self._refine)
        self._entries.append(f'<DataSet timestep="{float(time)!r}" file={quoteattr(name)}/>')
        lines = '<VTKFile type="Collection" version="1.0"><Collection>', *self._entries
        text = "\n".join([*lines, "</Collection></VTKFile>\n"])
        on_root(self.comm, lambda: output.write_text(self.path, text, overwrite=True))

    def publish(self) -> None:
        """Each frame has been."""
