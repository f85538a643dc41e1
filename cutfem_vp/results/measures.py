"""Numbers that sum up a flow: its errors, its yielded region and what passes through the box."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cutfem_vp.arrays import Array, lattice
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.errors import InputError
from cutfem_vp.results.fields import Fields
from cutfem_vp.results.lattices import SLAB_POINTS, Lines, at_any_corner, cells, slabs
from cutfem_vp.results.probing import probe, shared

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from cutfem_vp.cases.case import Case
    from cutfem_vp.results.result import Result

SOLID, UNYIELDED, YIELDED, MIXED = range(4)


def own_cells(lines: Lines, comm: Intracomm) -> Iterator[tuple[Array, Array]]:
    """The centres and volumes of this rank's share of each slab."""
    for _, slab in slabs(lines):
        centers, widths = (np.array_split(each, comm.size)[comm.rank] for each in cells(slab))
        yield centers, widths.prod(axis=-1)


def velocity_errors(
    result: Result, where: Callable[[Array], Array] | None = None
) -> dict[str, float] | None:
    """The mean, root mean square and largest error at the cell centres, over the speed.

    As in the paper's tables each is that of one component: here, the worst.
    """
    case, comm = result.case, result.comm
    if case.exact is None:
        return None
    volume, sums, largest = 0.0, np.zeros((2, case.dimension)), 0.0
    for centers, volumes in own_cells(result.flow.lines, comm):
        wet = case.distance(centers) > 0
        if where is not None:
            wet &= where(centers)
        exact = case.exact.velocity_at(case, centers[wet], result.time or 0.0)
        error = np.abs(probe(result, centers[wet]).velocity - exact) / case.scales.speed
        volume += volumes[wet].sum()
        sums += volumes[wet] @ np.array([error, error**2])
        largest = np.maximum(largest, error.max(initial=0.0))
    mean, square = (comm.allreduce(sums) / comm.allreduce(volume)).max(axis=-1)
    largest = np.max(comm.allgather(largest))
    return {"l1": float(mean), "l2": float(np.sqrt(square)), "linf": float(largest)}


def through_flow(result: Result) -> tuple[float | None, float | None]:
    """The volume that passes through the box per time, and the pressure drop that drives it."""
    case, faces = result.case, result.faces
    widths = case.upper - case.lower
    noise = 1e-9 * case.scales.speed * case.scales.length ** (case.dimension - 1)
    ends = [(face.outward, faces[face.name]) for face in case.faces if face.name in faces]
    outflow = np.array([outward * face.flow_rate for outward, face in ends])
    pressures = np.array([face.pressure for _, face in ends])
    inlets, outlets = outflow < -noise, outflow > noise
    if inlets.any() and outlets.any():
        upstream, downstream = (
            np.average(pressures[side], weights=outflow[side]) for side in (inlets, outlets)
        )
        return float(-outflow[inlets].sum()), float(upstream - downstream)

    # Along a periodic axis, the body force stands in for the pressure gradient.
    periodic = {
        axis: faces.get(face_name(axis, 0)) for axis in np.flatnonzero(case.periodic).tolist()
    }
    rates = {axis: face.flow_rate for axis, face in periodic.items() if face is not None}
    axis = max(rates, key=lambda axis: abs(rates[axis]), default=None)
    if axis is None or not abs(rates[axis]) > noise:
        return None, None
    force = case.body_force(case.samples(), result.time or 0.0)[:, axis].mean()
    if not force and abs(rates[axis]) < 1e-2 * case.scales.speed * widths.prod() / widths[axis]:
        return None, None  # nothing drives it: a discretization error, as among periodic vortices
    return float(abs(rates[axis])), float(np.sign(rates[axis]) * force * widths[axis])


def bingham_number(case: Case) -> float:
    return case.fluid.yield_limit / case.scales.stress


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


def cell_states(result: Result, lines: Lines, classify: Callable[[Fields], Array]) -> Array:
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


def yielded_region(result: Result, delta: float) -> YieldedRegion:
    volumes = np.zeros(3)
    lower, upper = np.full((2, result.case.dimension), np.nan)
    for centers, widths, state in _uniform_boxes(result, delta):
        volumes += np.bincount(state, widths.prod(axis=-1), minlength=3)
        centers, widths = centers[state == YIELDED], widths[state == YIELDED]
        lower = np.fmin.reduce(np.vstack([lower, centers - widths / 2]))
        upper = np.fmax.reduce(np.vstack([upper, centers + widths / 2]))
    fraction = volumes[YIELDED] / (volumes[YIELDED] + volumes[UNYIELDED])
    return YieldedRegion(float(volumes[YIELDED]), float(fraction), lower, upper)


def _uniform_boxes(result: Result, delta: float) -> Iterator[tuple[Array, Array, Array]]:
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
