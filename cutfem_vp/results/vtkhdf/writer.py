"""Writing the result file, which is VTKHDF with the case and the history beside the fields.

The grid is stored as unstructured pixels or voxels: every ParaView that reads VTKHDF reads those,
graded or locally refined, and the cells inside bodies can be left out.
"""

import json
import platform
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from cutfem_vp.arrays import AXES, Array, in_space, norm
from cutfem_vp.cases.storage import pack
from cutfem_vp.errors import InputError
from cutfem_vp.parallel import on_root
from cutfem_vp.results import output
from cutfem_vp.results.fields import NAMES
from cutfem_vp.results.grids import lattices
from cutfem_vp.results.grids.layout import Layout, cells_of
from cutfem_vp.results.measures.probing import layout_of, probe
from cutfem_vp.results.solution import Solution
from cutfem_vp.results.vtkhdf.cells import are_same, write_cells
from cutfem_vp.results.vtkhdf.grid import VtkGrid, copied
from cutfem_vp.results.vtkhdf.hdf5 import FORMAT_VERSION, OWN_GROUP, h5py
from cutfem_vp.results.vtkhdf.journal import JournaledFile
from cutfem_vp.signals import postponed

SUFFIXES = (".vtkhdf", ".hdf")

_ADAPTED_POINTS = 200_000
_PACKAGES = ("cutfem-vp", "numpy", "scipy", "numba", "h5py", "gmsh", "fenics-basix", "mpi4py")


def write_result(
    result: Solution, summary: Any, path: Path, overwrite: bool, refine: int | None
) -> None:
    file = Draft(result, path, overwrite, usual_refine(result) if refine is None else refine)
    try:
        file.add_frame(result, summary)
        on_root(result.comm, file.publish)
    finally:
        file.discard()


def check_refine(refine: int) -> int:
    if not (isinstance(refine, int) and refine > 0):
        raise InputError("refine", f"should be a whole number from 1 up, not {refine!r}")
    return refine


def usual_refine(result: Solution) -> int:
    """An adapted grid has few cells and much detail in each, so a small one gets more points."""
    layout = layout_of(result)
    tree, least = layout.tree, 2 if layout.tree.dimension == 2 else 1
    if not tree.depth:
        return least
    room = _ADAPTED_POINTS / (tree.leaf_count * len(layout.copies(sectors=16)))
    return int(np.clip(room ** (1 / tree.dimension), least, 2 * least))


class Draft:
    """A file in the making. All ranks sample, a slab at a time, and rank 0 writes."""

    def __init__(self, result: Solution, path: Path, overwrite: bool, refine: int) -> None:
        if path.suffix not in SUFFIXES:
            raise InputError(str(path), "end the name in .vtkhdf, or for viewing in .vtu or .pvd")
        self.path, self.comm, self.refine = path, result.comm, check_refine(refine)
        self._take_grid(result)
        self.frames = self.points = 0
        """How many there are so far; the points are those of all frames."""
        self.has_stress: bool | None = None
        """Whether the frames have a stress tensor. All follow the first."""
        self.history: list[dict[str, float]] = []
        self.draft: Path | None = None
        on_root(self.comm, lambda: output.refuse_to_replace(path, overwrite))
        try:
            on_root(self.comm, self._open)
            self._on_root(lambda: self._create(result))
        except BaseException:
            self.discard()
            raise

    def _take_grid(self, result: Solution) -> None:
        self.cells = cells_of(result.flow)
        self.grid = VtkGrid(Layout.of(result.case, self.cells), self.refine)

    def _on_root(self, work: Callable[[], object]) -> None:
        def guarded() -> None:
            with output.explained(self.path), self.disk.checked():
                work()

        on_root(self.comm, guarded)

    def _open(self) -> None:
        with output.explained(self.path), postponed():
            draft = output.draft_of(self.path)
            self.disk, self.draft = JournaledFile(draft), draft
            self.file = h5py.File(self.disk, "w")

    def _create(self, result: Solution) -> None:
        own = self.file.create_group(OWN_GROUP)
        own.attrs.update(format_version=FORMAT_VERSION, refine=self.refine)
        own["versions"] = json.dumps(_versions())
        own.create_dataset("history", (0,), h5py.string_dtype(), maxshape=(None,), chunks=(64,))
        self._add_grid(result, own)

    def _add_grid(self, result: Solution, own: h5py.Group) -> None:
        """With the case, which places the bodies in it. Later grids share the first's arrays."""
        own["case"], arrays = pack(result.case)
        for name, values in arrays.items():
            first = self.file[OWN_GROUP].get(f"case_arrays/{name}")
            is_shared = first is not None and np.array_equal(first, values)
            own[f"case_arrays/{name}"] = first if is_shared else values
        for axis, line in zip(AXES, lattices.refined(result.flow.lines, self.refine), strict=False):
            own[f"lines/{axis}"] = line
        if self.grid.layout.tree.depth or self.cells.plane:
            write_cells(own.create_group("cells"), self.cells)
        _write_grid(self.file.require_group("VTKHDF"), self.grid)

    def add_frame(self, result: Solution, summary: Any, time: float | None = None) -> None:
        has_moved = result.has_paths and result.case != self.grid.layout.case
        if has_moved or not are_same(cells_of(result.flow), self.cells):
            if result.time is None:
                raise InputError(str(self.path), "holds another grid; start another series")
            self._take_grid(result)
            name = f"{OWN_GROUP}/grids/{self.frames}"
            self._on_root(lambda: self._add_grid(result, self.file.create_group(name)))
        for numbers in lattices.slabs(len(self.grid.nodes)):
            own = np.array_split(numbers, self.comm.size)[self.comm.rank]
            data = _point_data(result, self.grid, own, self.has_stress)
            self.has_stress, shares = "stress_tensor" in data, self.comm.gather(data)
            self._on_root(partial(self._add_point_data, int(numbers[0]), shares))
        self._on_root(lambda: self._describe_frame(summary, result.history, time))
        self.frames += 1
        self.points += self.grid.point_count

    def _add_point_data(self, first: int, shares: Any) -> None:
        group, grid = self.file.require_group("VTKHDF/PointData"), self.grid
        first += self.points
        for name in shares[0]:
            deflate = cache(_deflate)  # mirror images and a tensor's entries repeat
            values = np.concatenate([share[name] for share in shares])
            for number, copy in enumerate(grid.copies):
                own = copied(grid.layout, name, values, copy)
                _put(group, name, own, first + number * len(grid.nodes), deflate)

    def _describe_frame(self, summary: Any, history: list[Any], time: float | None) -> None:
        own = self.file[OWN_GROUP]
        own[f"frames/{self.frames}"] = json.dumps(summary | {"history": self._add_history(history)})
        if time is not None:
            steps = self.file.require_group("VTKHDF/Steps")
            _put(steps, "Values", np.array([time]))
            # A frame has the latest grid, each of which is one part, and point data of its own.
            for kind in "Point", "Cell", "ConnectivityId":
                earlier = self.file[f"VTKHDF/NumberOf{kind}s"][:-1]
                _put(steps, f"{kind}Offsets", np.array([earlier.sum()]))
            _put(steps, "PartOffsets", np.array([len(earlier)]))
            _put(steps, "NumberOfParts", np.array([1]))
            for name in self.file["VTKHDF/PointData"]:
                _put(steps, f"PointDataOffsets/{name}", np.array([self.points]))
            steps.attrs["NSteps"] = self.frames + 1
        self.file.flush()
        self.disk.commit()

    def _add_history(self, history: list[dict[str, float]]) -> tuple[int, int]:
        """Store the rows as JSON, and give their range. A run's frames share them."""
        stored = self.file[OWN_GROUP]["history"]
        known = len(self.history) if history[: len(self.history)] == self.history else 0
        rows = [json.dumps(output.plain(row)) for row in history[known:]]
        _put(stored.parent, "history", np.array(rows, dtype=object))
        self.history = list(history)
        return len(stored) - len(history), len(stored)

    def publish(self) -> None:
        """Give the file its name, with the frames that were finished, if there are any."""
        try:
            if self.draft is not None and self.disk.committed:
                with output.explained(self.path), postponed():
                    self._close()
                    output.publish(self.draft, self.path)
                    self.draft = None
        finally:
            self.discard()

    def discard(self) -> None:
        if self.draft is not None:
            with postponed():
                with suppress(AttributeError, OSError, RuntimeError, ValueError):
                    self._close()
                self.draft.unlink(missing_ok=True)

    def _close(self) -> None:
        with self.disk:
            self.file.close()
            self.disk.roll_back()


def _point_data(
    result: Solution, grid: VtkGrid, numbers: Array, has_stress: bool | None
) -> dict[str, Array]:
    """The fields at nodes, continued behind the walls as far as the cut cells reach."""
    points, nodes = grid.points(numbers), grid.nodes
    distance, depth = result.case.distance(points), np.zeros(len(points))
    leaves = nodes.tree.around(nodes.indices(numbers[distance <= 0]), nodes.parts)
    diagonals = norm(nodes.tree.boxes(leaves.ravel())[1]).reshape(leaves.shape)
    depth[distance <= 0] = diagonals.max(axis=1) / nodes.parts
    return point_data(result, points, depth, has_stress)


def point_data(
    result: Solution, points: Array, depth: Array, has_stress: bool | None = None
) -> dict[str, Array]:
    """Collective: the arrays of a file, at points that may lie so deep behind the walls."""
    fields = probe(result, points, depth)
    names = [name for name in NAMES if name != "yield_deviation" or result.case.fluid.yield_limit]
    data = {name: fields[name] for name in (*names, *result.case.fields)}
    padding = (0, 3 - result.case.dimension)
    data["velocity"] = in_space(fields.velocity)
    tensors = {"velocity_gradient": fields.velocity_gradient, "stress_tensor": fields.own_stress}
    if has_stress is not None:
        tensors["stress_tensor"] = fields.stress_tensor if has_stress else None
    for name, tensor in tensors.items():
        if tensor is not None:
            data[name] = np.pad(tensor, [(0, 0), padding, padding]).reshape(-1, 9)
    if result.case.bodies:
        data["wall_distance"] = result.case.distance(points)
    if density := getattr(result.flow, "density", None):
        data["density"] = density(points)
    with np.errstate(over="ignore"):
        return {name: values.astype(np.float32) for name, values in data.items()}


def _write_grid(group: h5py.Group, grid: VtkGrid) -> None:
    group.attrs["Version"] = (2, 0)
    group.attrs["Type"] = np.bytes_("UnstructuredGrid")
    counted = {"Points": "Points", "Cells": "Types", "ConnectivityIds": "Connectivity"}
    earlier = {name: len(group.get(name, ())) for name in counted.values()}
    wet = np.zeros(len(grid.nodes), dtype=bool)
    for numbers in lattices.slabs(len(wet)):
        points = grid.points(numbers)
        wet[numbers] = grid.layout.case.distance(points) > 0
        for number, copy in enumerate(grid.copies):
            first = earlier["Points"] + numbers[0] + number * len(wet)
            _put(group, "Points", in_space(copy(points)), first)
    _put(group, "Offsets", np.array([0]))
    for cells in grid.connectivity(wet):
        _put(group, "Connectivity", cells.ravel())
        _put(group, "Offsets", group["Offsets"][-1] + cells.shape[1] * (1 + np.arange(len(cells))))
        _put(group, "Types", np.full(len(cells), grid.cell_type, dtype=np.uint8))
    for count, name in counted.items():
        _put(group, f"NumberOf{count}", np.array([len(group[name]) - earlier[name]]))


def _deflate(chunk: bytes) -> bytes:
    return zlib.compress(chunk, 1)


def _put(
    group: h5py.Group,
    name: str,
    rows: Array,
    first: int | None = None,
    deflate: Callable[[bytes], bytes] | None = None,
) -> None:
    """Write rows from `first` on, by default at the end. The dataset is made and grown to fit.

    Rows that fill one chunk in each column are compressed by `deflate`, and not by HDF5.
    """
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
        first = len(dataset) if first is None else first
        dataset.resize(max(len(dataset), first + len(rows)), axis=0)
        if deflate and len(rows) == dataset.chunks[0] and first % len(rows) == 0:
            for column in np.ndindex(rows.shape[1:]):
                values = np.ascontiguousarray(rows[:, *column], dataset.dtype)
                shuffled = values.view(np.uint8).reshape(len(rows), -1).T.tobytes()
                dataset.id.write_direct_chunk((first, *column), deflate(shuffled))
        else:
            dataset[first : first + len(rows)] = rows


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in (*_PACKAGES, "dolfinx-solver-real", "fenics-dolfinx", "petsc4py"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
