"""Where the fluid has yielded."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array, lattice
from cutfem_vp.cases.case import Case
from cutfem_vp.errors import InputError
from cutfem_vp.results.fields import Fields
from cutfem_vp.results.lattices import SLAB_POINTS, Lines, at_any_corner, cells, slabs
from cutfem_vp.results.measures.probing import shared
from cutfem_vp.results.solution import Solution

SOLID, UNYIELDED, YIELDED, MIXED = range(4)


def bingham_number(case: Case) -> float:
    return case.fluid.yield_limit / case.reported_scales.stress


def choose_delta(case: Case, delta: float | None = None) -> float:
    """How far above the yield stress fluid counts as yielded: plugs converge too slowly for 0.

    The default is the paper's 1e-3. At large Bi even flowing fluid is only about 1 / Bi above the
    yield stress, so there it shrinks.
    """
    if delta is None:
        return 0.5 / max(bingham_number(case), 500)
    if not -1 < delta < np.inf:
        raise InputError("delta", f"is a small fraction of the yield stress like 1e-3, not {delta}")
    return delta


def states(delta: float) -> Callable[[Fields], Array]:
    """What tells solid, unyielded and yielded points apart, at (1 + delta) x the yield stress."""

    def classify(fields: Fields) -> Array:
        fluid = np.where(fields.yield_deviation > delta, YIELDED, UNYIELDED)
        return np.where(fields.in_fluid, fluid, SOLID).astype(np.int8)

    return classify


def cell_states(result: Solution, lines: Lines, classify: Callable[[Fields], Array]) -> Array:
    """For each cell, the state of its corners if they agree, and else `MIXED`."""
    at_nodes = shared(result, lattice(*lines), classify)
    present = np.array([at_any_corner(at_nodes == state, lines) for state in range(MIXED)])
    return np.where(present.sum(axis=0) == 1, present.argmax(axis=0), MIXED).astype(np.int8)


@dataclass(frozen=True, eq=False)
class YieldedRegion:
    """Where the stress exceeds (1 + delta) x the yield stress. In 2D a volume is an area."""

    volume: float
    fraction: float
    """Of the fluid's volume."""
    lower: Array
    """With `upper`, the corners of the box around the region. NaN if nothing has yielded."""
    upper: Array

    @property
    def extent(self) -> Array:
        """The envelope's length along each axis."""
        return self.upper - self.lower


def yielded_region(result: Solution, delta: float) -> YieldedRegion:
    volumes = np.zeros(3)
    lower, upper = np.full((2, result.case.dimension), np.nan)
    for centers, widths, state in _uniform_boxes(result, delta):
        volumes += np.bincount(state, widths.prod(axis=-1), minlength=3)
        centers, widths = centers[state == YIELDED], widths[state == YIELDED]
        lower = np.fmin.reduce(np.vstack([lower, centers - widths / 2]))
        upper = np.fmax.reduce(np.vstack([upper, centers + widths / 2]))
    fraction = volumes[YIELDED] / (volumes[YIELDED] + volumes[UNYIELDED])
    return YieldedRegion(float(volumes[YIELDED]), float(fraction), lower, upper)


def _uniform_boxes(result: Solution, delta: float) -> Iterator[tuple[Array, Array, Array]]:
    """Centres, widths and states of boxes that fill the domain: small where the state changes."""
    classify, dimension = states(delta), result.case.dimension
    parts = 12 if dimension == 2 else 4
    offsets = lattice(*[(np.arange(parts) + 0.5) / parts - 0.5] * dimension)
    for _, slab in slabs(result.flow.lines):
        (centers, widths), state = cells(slab), cell_states(result, slab, classify)
        plain = state != MIXED
        yield centers[plain], widths[plain], state[plain]
        mixed = np.flatnonzero(~plain)
        for some in np.array_split(mixed, 1 + len(mixed) * len(offsets) // SLAB_POINTS):
            points = (centers[some, None] + widths[some, None] * offsets).reshape(-1, dimension)
            small = np.repeat(widths[some] / parts, len(offsets), axis=0)
            yield points, small, shared(result, points, classify)
