"""The flow in a result file, which is read a slab at a time as it is sampled."""

import weakref
from dataclasses import replace
from functools import lru_cache

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.case import Case
from cutfem_vp.errors import InputError
from cutfem_vp.results.fields import magnitude
from cutfem_vp.results.flow import Cells, Sample, records, sample_mirrored
from cutfem_vp.results.grids import lattices
from cutfem_vp.results.grids.layout import Layout
from cutfem_vp.results.grids.nodes import Nodes
from cutfem_vp.results.vtkhdf.cells import read_cells
from cutfem_vp.results.vtkhdf.hdf5 import OWN_GROUP, h5py

_CACHED_SLABS = 16


def grid_of(file: h5py.File, frame: int) -> h5py.Group:
    """The group that holds a frame's case and cells. A series has another where they change."""
    own = file[OWN_GROUP]
    latest = max((n for n in map(int, own.get("grids", ())) if n <= frame), default=None)
    return own if latest is None else own[f"grids/{latest}"]


class StoredFlow:
    """Multilinear between the nodes; away from walls, the velocity is exact for quadratics."""

    def __init__(self, case: Case, file: h5py.File, frame: int, name: str, time: float) -> None:
        own, refine = grid_of(file, frame), int(file[OWN_GROUP].attrs["refine"])
        self.lines = tuple(line[:][::refine] for line in own["lines"].values())
        self.cells = read_cells(own["cells"]) if "cells" in own else None
        self._layout = Layout.of(case, self.cells or Cells(self.lines))
        self._nodes = Nodes(self._layout.tree, refine)
        self._data, self._name, self._time = file["VTKHDF/PointData"], name, time
        self.has_stress = "stress_tensor" in self._data
        self.density = self._density if "density" in self._data else None
        self._start = int(file["VTKHDF/Steps/PointDataOffsets/velocity"][frame]) if frame else 0
        self._slab_size = lattices.SLAB_POINTS
        self._slab = lru_cache(_CACHED_SLABS)(self._read_slab)
        weakref.finalize(self, file.close)

    def _read_slab(self, number: int) -> Array:
        """For each node: velocity, gradient, fields, any stress with its size, and pressure."""
        first, dimension = number * self._slab_size, self._layout.case.dimension
        last = min(first + self._slab_size, len(self._nodes))
        rows = slice(self._start + first, self._start + last)

        def tensor(name: str) -> Array:
            values = self._data[name][rows].reshape(-1, 3, 3)
            return values[:, :dimension, :dimension].reshape(last - first, -1)

        try:
            columns = [self._data["velocity"][rows][:, :dimension], tensor("velocity_gradient")]
            columns += [self._data[name][rows] for name in self._layout.case.fields]
            if self.has_stress:
                columns += [tensor("stress_tensor"), self._data["stress"][rows]]
            return np.column_stack([*columns, self._data["pressure"][rows]])
        except (OSError, KeyError, ValueError):
            raise InputError(self._name, "is damaged; write it again") from None

    def _values(self, nodes: Array) -> Array:
        dimension = self._layout.case.dimension
        numbers, rows = np.divmod(nodes, self._slab_size)
        width = (
            dimension + (dimension**2 + 1) * (1 + self.has_stress) + len(self._layout.case.fields)
        )
        values = np.empty((*nodes.shape, width), dtype=np.float32)
        for number in np.flatnonzero(np.bincount(numbers.ravel())):
            values[numbers == number] = self._slab(int(number))[rows[numbers == number]]
        return values

    def _density(self, points: Array) -> Array:
        """The mean of the wet corners of each point's cell."""
        nodes = self._nodes
        values = self._data["density"][self._start : self._start + len(nodes)]
        corners = values[nodes.corners(*nodes.cells_at(self._layout.fold(points)))]
        with np.errstate(invalid="ignore"):
            return np.nansum(corners, axis=1) / np.isfinite(corners).sum(axis=1)

    def sample(self, points: Array) -> Sample:
        return sample_mirrored(self._sample_part, self._layout.mirrors, points)

    def _sample_part(self, points: Array) -> Sample:
        case, plane, tree = self._layout.case, self._layout.plane, self._layout.tree
        own, turns = plane.project(points) if plane else (points, None)
        lower, upper = (np.array([line[end] for line in tree.lines]) for end in (0, -1))
        inside = np.all(np.abs(2 * own - lower - upper) <= (1 + 2e-9) * (upper - lower), axis=-1)
        distance = np.full(len(points), -1.0)
        distance[inside] = case.distance(points[inside])
        wet = np.flatnonzero(distance >= 0)
        wet = wet[np.argsort(own[wet, -1], kind="stable")]  # in the order of the file
        sample = Sample.blank(len(points), case.dimension, self.has_stress, case.fields)
        for some in lattices.slabs(len(wet), 8):
            rows = wet[some]
            found = self._blend(own[rows], distance[rows])
            sample.fill(rows, found if turns is None else _turned(found, turns[rows]))
        return replace(sample, time=self._time)

    def _blend(self, points: Array, distance: Array) -> Sample:
        """Interpolate between the corners of each point's cell, skipping those without data."""
        nodes, dimension = self._nodes, self._layout.case.dimension
        lowest, sizes = nodes.cells_at(points)
        lower = nodes.position(lowest)
        widths = (nodes.position(lowest + sizes[:, None]) - lower)[:, None]
        arms = (points - lower)[:, None] - lattices.offsets(2, points.shape[1]) * widths
        values = self._values(nodes.corners(lowest, sizes))
        known = np.isfinite(values[..., -1])
        values[~known] = 0.0
        weights = known * np.maximum(np.prod(1 - np.abs(arms) / widths, axis=-1), 1e-30)
        with np.errstate(invalid="ignore"):
            weights /= weights.sum(axis=1, keepdims=True)
        mean = (weights[:, None] @ values)[:, 0]
        # Half a Taylor step from each corner cancels the error of linear interpolation. It is faded
        # out at walls, where a thin boundary layer would make it overshoot.
        step = np.minimum(distance[:, None] / norm(widths), 1) / 2
        end = dimension + dimension**2
        gradients = values[..., dimension:end].reshape(*known.shape, dimension, dimension)
        taylor = np.einsum(
            "pcij,pcj->pi", gradients[..., self._layout.axes], weights[..., None] * arms
        )
        gradient, stress = mean[:, dimension:end].reshape(-1, dimension, dimension), None
        names = self._layout.case.fields
        carried = records(names, mean[:, end : (end := end + len(names))])
        if self.has_stress:
            # The mean of tensors that differ in direction is too small, and would seem unyielded.
            stress = mean[:, end:-2].reshape(gradient.shape)
            stress = stress * (mean[:, -2] / np.maximum(magnitude(stress), 1e-300))[:, None, None]
        return Sample(mean[:, :dimension] + step * taylor, gradient, mean[:, -1], stress, carried)


def _turned(sample: Sample, turns: Array) -> Sample:
    velocity = np.einsum("pij,pj->pi", turns, sample.velocity)
    stress = None if sample.stress is None else turns @ sample.stress @ turns.mT
    gradient = turns @ sample.gradient @ turns.mT
    return replace(sample, velocity=velocity, gradient=gradient, stress=stress)
