"""Writing the result file, which is VTKHDF with the case and the history beside the fields.

The grid is stored as unstructured pixels or voxels: every ParaView that reads VTKHDF reads those,
graded or not, and the cells inside bodies can be left out. Its points are the whole lattice.
"""

import json
import platform
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from cutfem_vp.arrays import AXES, Array, in_space, lattice, norm
from cutfem_vp.cases.storage import pack
from cutfem_vp.errors import InputError
from cutfem_vp.parallel import on_root
from cutfem_vp.results import lattices, output
from cutfem_vp.results.fields import NAMES
from cutfem_vp.results.lattices import Lines
from cutfem_vp.results.measures.probing import probe
from cutfem_vp.results.solution import Solution
from cutfem_vp.results.vtkhdf.hdf5 import h5py

FORMAT_VERSION = 1
OWN_GROUP = "cutfem_vp"
SUFFIXES = (".vtkhdf", ".hdf")

_CELL_TYPES = {2: 8, 3: 11}  # VTK_PIXEL, VTK_VOXEL
_PACKAGES = ("cutfem-vp", "numpy", "scipy", "numba", "h5py", "gmsh", "fenics-basix", "mpi4py")


def write_result(
    result: Solution, summary: Any, path: Path, overwrite: bool, refine: int | None
) -> None:
    if refine is None:
        refine = 2 if result.case.dimension == 2 else 1
    file = Draft(result, path, overwrite, refine)
    try:
        file.add_frame(result, summary)
        on_root(result.comm, file.publish)
    finally:
        file.discard()


class Draft:
    """A file in the making. All ranks sample, a slab at a time, and rank 0 writes."""

    def __init__(self, result: Solution, path: Path, overwrite: bool, refine: int) -> None:
        if path.suffix not in SUFFIXES:
            raise InputError(str(path), "end the name in .vtkhdf, by which ParaView knows the file")
        if not (isinstance(refine, int) and refine > 0):
            raise InputError("refine", f"should be a whole number from 1 up, not {refine!r}")
        self.path, self.comm, self.refine = path, result.comm, refine
        self.lines = lattices.refined(result.flow.lines, refine)
        self.frames = 0
        self.history: list[dict[str, float]] = []
        self.draft: Path | None = None
        on_root(self.comm, lambda: output.refuse_to_replace(path, overwrite))
        try:
            self._on_root(lambda: self._create(result))
        except BaseException:
            self.discard()
            raise

    def _on_root(self, work: Callable[[], object]) -> None:
        def guarded() -> None:
            with output.explained(self.path):
                work()

        on_root(self.comm, guarded)

    def _create(self, result: Solution) -> None:
        self.draft = output.draft_of(self.path)
        self.file = h5py.File(self.draft, "w", locking=False)
        own = self.file.create_group(OWN_GROUP)
        own.attrs.update(format_version=FORMAT_VERSION, refine=self.refine)
        own["case"], arrays = pack(result.case)
        own["versions"] = json.dumps(_versions())
        own.create_dataset("history", (0,), h5py.string_dtype(), maxshape=(None,), chunks=(64,))
        for name, values in arrays.items():
            own[f"case_arrays/{name}"] = values
        for axis, line in zip(AXES, self.lines, strict=False):
            own[f"lines/{axis}"] = line
        _write_grid(self.file.create_group("VTKHDF"), result, self.lines)

    def add_frame(self, result: Solution, summary: Any, time: float | None = None) -> None:
        lines = lattices.refined(result.flow.lines, self.refine)
        if not all(map(np.array_equal, lines, self.lines)):
            raise InputError(str(self.path), "holds another grid; start another series")
        for first, slab in lattices.slabs(lines):
            points = np.array_split(_new_nodes(first, slab), self.comm.size)[self.comm.rank]
            shares = self.comm.gather(_point_data(result, points, lines))
            self._on_root(lambda shares=shares: self._add_point_data(shares))  # type: ignore[misc]
        self._on_root(lambda: self._describe_frame(summary, result.history, time))
        self.frames += 1

    def _add_point_data(self, shares: list[dict[str, Array]]) -> None:
        group = self.file.require_group("VTKHDF/PointData")
        for name in shares[0]:
            _extend(group, name, np.concatenate([share[name] for share in shares]))

    def _describe_frame(self, summary: Any, history: list[Any], time: float | None) -> None:
        own = self.file[OWN_GROUP]
        own[f"frames/{self.frames}"] = json.dumps(summary | {"history": self._add_history(history)})
        if time is not None:
            steps = self.file.require_group("VTKHDF/Steps")
            _extend(steps, "Values", np.array([time]))
            # Every frame has the first one's grid, and point data of its own.
            for name in "PartOffsets", "PointOffsets", "CellOffsets", "ConnectivityIdOffsets":
                _extend(steps, name, np.array([0]))
            _extend(steps, "NumberOfParts", np.array([1]))
            start = self.frames * self.file["VTKHDF/NumberOfPoints"][:]
            for name in self.file["VTKHDF/PointData"]:
                _extend(steps, f"PointDataOffsets/{name}", start)
            steps.attrs["NSteps"] = self.frames + 1
        self.file.flush()

    def _add_history(self, history: list[dict[str, float]]) -> tuple[int, int]:
        """Store the rows as JSON, and give their range. A run's frames share them."""
        stored = self.file[OWN_GROUP]["history"]
        known = len(self.history) if history[: len(self.history)] == self.history else 0
        rows = [json.dumps(output.plain(row)) for row in history[known:]]
        _extend(stored.parent, "history", np.array(rows, dtype=object))
        self.history = list(history)
        return len(stored) - len(history), len(stored)

    def publish(self) -> None:
        if self.draft is not None:
            with output.explained(self.path):
                self.file.close()
                output.publish(self.draft, self.path)
            self.draft = None

    def discard(self) -> None:
        if self.draft is not None:
            with suppress(AttributeError, OSError, RuntimeError):
                self.file.close()
            self.draft.unlink(missing_ok=True)


def _new_nodes(first: int, slab: Lines) -> Array:
    """The nodes of a slab, without the layer that it shares with the one before."""
    return lattice(*slab[:-1], slab[-1][1 if first else 0 :])


def _point_data(result: Solution, points: Array, lines: Lines) -> dict[str, Array]:
    """The fields, continued behind the walls as far as the cut cells reach."""
    below, above = (lattices.locate(lines, points + s * result.spacing)[1] for s in (-1e-6, 0))
    fields = probe(result, points, depth=norm(np.maximum(below, above)))
    names = [name for name in NAMES if name != "yield_deviation" or result.case.fluid.yield_limit]
    data = {name: fields[name] for name in names}
    padding = (0, 3 - result.case.dimension)
    data["velocity"] = in_space(fields.velocity)
    data["velocity_gradient"] = np.pad(fields.velocity_gradient, [(0, 0), padding, padding])
    data["velocity_gradient"] = data["velocity_gradient"].reshape(-1, 9)
    if result.case.bodies:
        data["wall_distance"] = result.case.distance(points)
    if result.case.initial.density is not None and hasattr(result.flow, "density"):
        data["density"] = result.flow.density(points)
    with np.errstate(over="ignore"):
        return {name: values.astype(np.float32) for name, values in data.items()}


def _write_grid(grid: h5py.Group, result: Solution, lines: Lines) -> None:
    grid.attrs["Version"] = (2, 0)
    grid.attrs["Type"] = np.bytes_("UnstructuredGrid")
    dimension = len(lines)
    strides = np.cumprod([1, *(len(line) for line in lines[:-1])])
    corners = lattices.corner_offsets(dimension) @ strides
    _extend(grid, "Offsets", np.array([0]))
    for first, slab in lattices.slabs(lines):
        wet = lattices.at_any_corner(result.case.distance(lattice(*slab)) > 0, slab)
        lowest = lattice(*(np.arange(len(line) - 1) for line in slab))[wet] @ strides
        _extend(grid, "Points", in_space(_new_nodes(first, slab)))
        _extend(grid, "Connectivity", (first * strides[-1] + lowest[:, None] + corners).ravel())
        _extend(grid, "Offsets", grid["Offsets"][-1] + len(corners) * (1 + np.arange(len(lowest))))
        _extend(grid, "Types", np.full(len(lowest), _CELL_TYPES[dimension], dtype=np.uint8))
    for count, name in (
        ("Points", "Points"),
        ("Cells", "Types"),
        ("ConnectivityIds", "Connectivity"),
    ):
        grid[f"NumberOf{count}"] = [len(grid[name])]


def _extend(group: h5py.Group, name: str, rows: Array) -> None:
    if name not in group:
        tail = rows.shape[1:]
        group.create_dataset(
            name,
            (0, *tail),
            rows.dtype,
            maxshape=(None, *tail),
            chunks=(int(np.clip(len(rows), 256, 1 << 15)), *(1 for _ in tail)),
            compression=1,
            shuffle=True,
        )
    if len(rows):
        dataset = group[name]
        dataset.resize(len(dataset) + len(rows), axis=0)
        dataset[-len(rows) :] = rows


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in (*_PACKAGES, "dolfinx-solver-real", "fenics-dolfinx", "petsc4py"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
