"""Where a result's grid lies in the box, and the copies of it that symmetry adds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.planes import Plane
from cutfem_vp.cases.symmetry import Mirror
from cutfem_vp.results.flow import Cells, Flow
from cutfem_vp.results.grids.lattices import Lines
from cutfem_vp.results.grids.tree import Tree


def cells_of(flow: Flow) -> Cells:
    """The flow's own cells; or its lattice over the whole box, if that holds all its detail."""
    cells: Cells | None = getattr(flow, "cells", None)
    if cells is None or not (cells.plane or any(map(len, cells.halved))):
        return Cells(flow.lines)
    return cells


@dataclass(frozen=True, eq=False)
class Copy:
    """An image of a flow: at matrix @ x + shift, its velocity is parity * matrix @ u(x)."""

    matrix: Array
    shift: Array
    parity: int = 1

    def __call__(self, points: Array) -> Array:
        return points @ self.matrix.T + self.shift

    def after(self, first: "Copy") -> "Copy":
        return Copy(self.matrix @ first.matrix, self(first.shift), self.parity * first.parity)


@dataclass(frozen=True, eq=False)
class Layout:
    """The tree spans the upper side of the mirrors, in the plane's coordinates if there is one."""

    case: Case
    tree: Tree
    plane: Plane | None = None
    mirrors: tuple[Mirror, ...] = ()

    @classmethod
    def of(cls, case: Case, cells: Cells) -> Self:
        plane, mirrors = cells.plane, cells.mirrors
        if plane is not None:  # sweeping the plane leaves nothing for some mirrors to add
            kept = plane.along if plane.form == "section" else [plane.axis]
            mirrors = tuple(mirror for mirror in mirrors if mirror.axis in kept)
        return cls(case, Tree(cells.lines, cells.halved), plane, mirrors)

    @property
    def axes(self) -> list[int]:
        """The box's axes along the tree's."""
        return self.plane.along if self.plane else list(range(self.case.dimension))

    @property
    def is_round(self) -> bool:
        return self.plane is not None and self.plane.form == "axisymmetric"

    def place(self, points: Array) -> Array:
        """Points of the tree, in the box."""
        return self.plane.place(points) if self.plane else points

    def fold(self, points: Array) -> Array:
        """The tree's points that have the flow of these points of the box."""
        folded = np.array(points, dtype=float)
        for mirror in self.mirrors:
            folded[:, mirror.axis] = mirror.position + abs(points[:, mirror.axis] - mirror.position)
        return self.plane.project(folded)[0] if self.plane else folded

    def scatter(self, points: Array, numbers: Array) -> Array:
        """Points of the tree in the box, those of a meridian spread evenly round its axis."""
        placed = self.place(points)
        if self.plane is None or not self.is_round:
            return placed
        turns = _turns(self.plane, np.pi * (3 - 5**0.5) * numbers)  # the golden angle
        return self.plane.origin + np.einsum("pij,pj->pi", turns, placed - self.plane.origin)

    def volumes(self, centers: Array, widths: Array) -> Array:
        """Of boxes of the tree, with all their copies."""
        volumes = widths.prod(axis=-1) * 2 ** len(self.mirrors)
        if self.plane is None:
            return volumes
        if self.is_round:
            return volumes * 2 * np.pi * (centers[:, 0] - self.plane.origin[self.axes[0]])
        return volumes * (self.case.upper - self.case.lower)[self.plane.axis]

    def reflections(self) -> list[Copy]:
        """Bit i of a copy's number says whether it lies beyond mirror i."""
        identity = np.eye(self.case.dimension)
        copies = [Copy(identity, 0 * identity[0])]
        for mirror in self.mirrors:
            normal = identity[mirror.axis]
            flip = Copy(np.diag(1 - 2 * normal), 2 * mirror.position * normal, mirror.parity)
            copies += [flip.after(copy) for copy in copies]
        return copies

    def sweep(self, sectors: int) -> tuple[list[Copy], list[tuple[int, int]]]:
        """The layers that carry a plane through the box, and the pairs that are neighbours.

        In each pair, the second lies on the side that the plane's two axes turn about.
        """
        identity, plane = np.eye(self.case.dimension), self.plane
        if plane is None:
            return [Copy(identity, 0 * identity[0])], []
        if self.is_round:
            turns = _turns(plane, 2 * np.pi * np.arange(sectors) / sectors)
            layers = [Copy(turn, plane.origin - turn @ plane.origin) for turn in turns]
            pairs = [(layer, (layer + 1) % sectors) for layer in range(sectors)]
        else:
            ends = self.case.lower, self.case.upper
            layers = [Copy(identity, (end - plane.origin) * identity[plane.axis]) for end in ends]
            pairs = [(0, 1)]
        is_right_handed = np.linalg.det(identity[plane.order]) > 0
        return layers, pairs if is_right_handed else [(b, a) for a, b in pairs]

    def copies(self, sectors: int) -> list[Copy]:
        """Every layer of every reflection. The first neither turns nor reflects the flow."""
        layers, _ = self.sweep(sectors)
        return [flip.after(layer) for flip in self.reflections() for layer in layers]

    def lattice(self, most_cells: float, across: Lines, counted: Sequence[int] = ()) -> Lines:
        """Over the whole box, with the edges of as many levels as fit in `most_cells`.

        The lines of `across` serve along a duct, where the tree has none. If any axes are
        `counted`, the cells are those of a section along them.
        """
        for level in range(self.tree.depth, -1, -1):
            lines = dict(zip(self.axes, self.tree.edges(level), strict=True))
            middles = {mirror.axis: mirror.position for mirror in self.mirrors}
            if self.plane is not None and self.is_round:
                (radial, _, other), origin = self.plane.order, self.plane.origin
                lines[other] = lines[radial] - origin[radial] + origin[other]
                middles |= {axis: origin[axis] for axis in (radial, other)}
            for axis, middle in middles.items():
                upper = lines[axis][lines[axis] > middle + 1e-12 * np.ptp(lines[axis])]
                lines[axis] = np.concatenate([2 * middle - upper[::-1], [middle], upper])
            whole = tuple(lines.get(axis, line) for axis, line in enumerate(across))
            if (
                np.prod([len(line) - 1.0 for line in [whole[a] for a in counted] or whole])
                <= most_cells
            ):
                break
        return whole


def _turns(plane: Plane, angles: Array) -> Array:
    """Rotations [angle, 3, 3] about the axis of a meridian."""
    radial, _, across = np.eye(3)[plane.order]
    directions = np.outer(np.cos(angles), radial) + np.outer(np.sin(angles), across)
    return plane.project(plane.origin + directions * (1 + np.abs(plane.origin).max()))[1]
