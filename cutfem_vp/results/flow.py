"""A solver's velocity and pressure, as something to sample."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Protocol, Self

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.planes import Plane
from cutfem_vp.cases.symmetry import HalfTurn, Mirror


@dataclass(frozen=True, eq=False)
class Sample:
    """Values at points, one a row; `gradient[p, i, j]` is du_i/dx_j. NaN outside the fluid."""

    velocity: Array
    gradient: Array
    pressure: Array
    stress: Array | None = None
    """Deviatoric, like `gradient` in shape, where the flow has its own. Else the law gives it."""
    carried: Array | None = None
    """A record for each point, with the carried fields by their names."""
    time: float = field(default=0.0, kw_only=True)
    """At which a law that varies is to be read."""

    @classmethod
    def blank(
        cls, count: int, dimension: int, has_stress: bool = False, carried: Collection[str] = ()
    ) -> Self:
        """All NaN, to be filled in."""
        tensors = count, dimension, dimension
        shapes = [(count, dimension), tensors, (count,), *[tensors] * has_stress]
        blank = cls(*(np.full(shape, np.nan) for shape in shapes))
        return replace(blank, carried=records(carried, np.full((count, len(carried)), np.nan)))

    def fill(self, rows: Array, values: "Sample") -> None:
        self.velocity[rows], self.gradient[rows] = values.velocity, values.gradient
        self.pressure[rows] = values.pressure
        if self.stress is not None:
            self.stress[rows] = values.stress
        if self.carried is not None:
            self.carried[rows] = values.carried


def records(names: Iterable[str], columns: Array) -> Array | None:
    """`Sample.carried`, from [point, field]."""
    kind = np.dtype([(name, float) for name in names])
    return np.ascontiguousarray(columns, float).view(kind)[:, 0] if kind.names else None


@dataclass(frozen=True, eq=False)
class Cells:
    """A locally refined grid: the lattice `lines`, some of whose cells are halved again and again.

    `halved[k]` lists the cells of level k that are halved along every axis, as rows of their
    indices along x, y and z in the lattice refined k times. With a `plane`, the grid is 2D and in
    the plane's coordinates. It spans the upper side of the `mirrors` only.
    """

    lines: tuple[Array, ...]
    halved: tuple[Array, ...] = ()
    plane: Plane | None = None
    mirrors: tuple[Mirror, ...] = ()


class Flow(Protocol):
    """What a solver hands over. Everything in a result's fields, files and plots comes from it.

    A flow whose detail `lines` cannot hold also has `cells`, its `Cells`, the same on every rank.
    """

    def sample(self, points: Array) -> Sample:
        """Collective: each rank passes its own points, anywhere in the box."""

    @property
    def lines(self) -> tuple[Array, ...]:
        """Coordinates along each axis of a lattice that spans the box and resolves the flow."""


@dataclass(frozen=True, eq=False)
class DerivedFlow:
    """A flow that follows from another point by point, and so has its grid."""

    source: Flow

    @property
    def lines(self) -> tuple[Array, ...]:
        return self.source.lines

    @property
    def cells(self) -> Cells | None:
        return getattr(self.source, "cells", None)


@dataclass(frozen=True, eq=False)
class MirroredFlow:
    """A flow that was solved on the upper side of its mirrors, continued to the whole box."""

    part: Flow
    mirrors: tuple[Mirror, ...]

    def sample(self, points: Array) -> Sample:
        return sample_mirrored(self.part.sample, self.mirrors, points)

    @property
    def cells(self) -> Cells | None:
        """They span both sides of a half turn."""
        if (cells := getattr(self.part, "cells", None)) is None:
            return None
        for turn in (mirror for mirror in self.mirrors if isinstance(mirror, HalfTurn)):
            cells = _with_other_half(cells, turn)
        return replace(cells, mirrors=tuple(m for m in self.mirrors if not isinstance(m, HalfTurn)))

    @property
    def lines(self) -> tuple[Array, ...]:
        return reduce(_continued, self.mirrors, self.part.lines)


def _continued(lines: tuple[Array, ...], mirror: Mirror) -> tuple[Array, ...]:
    upper = lines[mirror.axis]
    whole = np.concatenate([2 * mirror.position - upper[:0:-1], upper])
    return tuple(whole if axis == mirror.axis else line for axis, line in enumerate(lines))


def _with_other_half(cells: Cells, turn: HalfTurn) -> Cells:
    lines, halved = _continued(cells.lines, turn), []
    counts, axes = np.array([len(line) - 1 for line in lines]), np.arange(len(lines))
    for level, indices in enumerate(cells.halved):
        upper = indices + (axes == turn.axis) * (counts // 2 << level)
        lower = np.where(np.isin(axes, [*turn.planes]), (counts << level) - 1 - upper, upper)
        halved.append(np.vstack([lower, upper]))
    return replace(cells, lines=lines, halved=tuple(halved))


def sample_mirrored(
    sample_part: Callable[[Array], Sample], mirrors: tuple[Mirror, ...], points: Array
) -> Sample:
    """A flow anywhere in the box, from its part on the upper side of the mirrors."""
    folded, reflect = fold(mirrors, points)
    level = next((mirror.level for mirror in mirrors if mirror.parity < 0), 0.0)
    sample = sample_part(folded)
    sample = reflect(replace(sample, pressure=sample.pressure - level))
    return replace(sample, pressure=sample.pressure + level)


def fold(mirrors: tuple[Mirror, ...], points: Array) -> tuple[Array, Callable[[Sample], Sample]]:
    """The points' images on the upper side of the mirrors, and what reflects a sample of those."""
    folded = np.array(points, dtype=float)
    flips, parity = np.ones_like(folded), np.ones(len(points))
    for mirror in mirrors:
        beyond = folded[:, mirror.axis] < mirror.position
        folded[beyond] = mirror.reflect(folded[beyond])
        flips[np.ix_(beyond, list(mirror.planes))] *= -1
        parity[beyond] *= mirror.parity
    signs = parity[:, None] * flips
    tensor_signs = signs[:, :, None] * flips[:, None]

    def reflect(sample: Sample) -> Sample:
        stress = None if sample.stress is None else tensor_signs * sample.stress
        return replace(
            sample,
            velocity=signs * sample.velocity,
            gradient=tensor_signs * sample.gradient,
            pressure=parity * sample.pressure,
            stress=stress,
        )

    return folded, reflect
