"""Sampling a result anywhere: across periodic faces, on walls, and a little way behind them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cutfem_vp.arrays import Array, cross, norm
from cutfem_vp.cases.case import Case
from cutfem_vp.results.fields import Fields
from cutfem_vp.results.flow import Sample
from cutfem_vp.results.grids.layout import Layout, cells_of
from cutfem_vp.results.solution import Solution

# In cells. A solver's own wall may lie a little off the true one, so several gaps are tried.
_WALL_GAPS = (1e-6, 1e-3, 3e-2, 0.3)


def layout_of(result: Solution) -> Layout:
    """The result's grid, with a fresh tree that may be refined further."""
    return Layout.of(result.case, cells_of(result.flow))


def probe(result: Solution, points: Array, depth: Array | float = 0.0) -> Fields:
    """Collective: the fields at this rank's points, continued to `depth` behind the walls."""
    case = result.case
    placed, inside = into_box(case, points)
    found = result.flow.sample(placed[inside])
    whole = Sample.blank(len(points), case.dimension, found.stress is not None, case.fields)
    whole.fill(inside, found)
    missing = np.flatnonzero(inside & ~np.isfinite(whole.velocity[:, 0]))
    reach = np.broadcast_to(depth, len(points))[missing] + _WALL_GAPS[0] * result.spacing
    distance = case.distance(placed[missing])
    # Far from any wall, a point without values lies outside an inscribed tube.
    beside = max(result.spacing, 0.02 * case.scales.length)
    missing = missing[(distance < beside) & (distance >= -reach)]
    for gap in _WALL_GAPS:
        if not result.comm.allreduce(len(missing)):
            break
        wet = onto_level(case, placed[missing], gap * result.spacing)
        near = result.flow.sample(wet)
        # An odd reflection in the wall stays bounded, however thin the boundary layer is.
        image = result.flow.sample(into_box(case, 2 * wet - placed[missing])[0])
        velocity = near.velocity + np.nan_to_num(near.velocity - image.velocity)
        whole.fill(missing, replace(near, velocity=velocity))
        missing = missing[~np.isfinite(near.velocity[:, 0])]
    return Fields.of(case.resolved_fluid, points, replace(whole, time=result.time or 0.0))


def density_at(result: Solution, points: Array) -> Array:
    """Collective. It is the fluid's own, unless the flow has one that varies."""
    if "density" in result.case.fluid.formulas:
        return np.asarray(probe(result, points).local_fluid.density)
    if (varying := getattr(result.flow, "density", None)) is None:
        return np.full(len(points), result.case.fluid.density)
    placed, inside = into_box(result.case, points)
    return np.where(inside, varying(placed), np.nan)


def shared(result: Solution, points: Array, measure: Callable[[Fields], Array]) -> Array:
    """Collective: `measure` at points that every rank has, the ranks sharing the work."""
    share = np.array_split(points, result.comm.size)[result.comm.rank]
    return np.concatenate(result.comm.allgather(measure(probe(result, share))))


def wall_normals(case: Case, points: Array) -> Array:
    """The direction in which the distance from the walls grows; arbitrary where it has none."""
    steps = 1e-6 * case.scales.length * np.eye(case.dimension)
    slopes = np.stack([case.distance(points + s) - case.distance(points - s) for s in steps], -1)
    slopes[~slopes.any(axis=-1), 0] = 1.0
    return slopes / norm(slopes)[:, None]


def onto_level(case: Case, points: Array, distance: float) -> Array:
    """The points moved along the normal until they lie at `distance` from the walls."""
    for _ in range(3):  # once is exact beside one smooth wall; a corner takes a move for each
        shortfall = distance - case.distance(points)
        points = points + shortfall[:, None] * wall_normals(case, points)
    return into_box(case, points)[0]


def solid_velocity(result: Solution, points: Array) -> Array:
    """The rigid motion of the body nearest to each point; zero if there is no body."""
    velocity, nearest = np.zeros_like(points), np.full(len(points), np.inf)
    for wall in result.case.walls:
        distance = wall.distance(points)
        own, nearest = distance < nearest, np.minimum(distance, nearest)
        translation, spin = result.motion(wall.body.name)
        velocity[own] = translation + cross(spin, wall.arms(points[own]))
    return velocity


def into_box(case: Case, points: Array) -> tuple[Array, Array]:
    """The points wrapped and clipped into the box, and which of them were in it to round-off."""
    widths = case.upper - case.lower
    beyond = np.array(case.periodic) & ((points < case.lower) | (points > case.upper))
    with np.errstate(invalid="ignore"):
        wrapped = np.where(beyond, case.lower + (points - case.lower) % widths, points)
    placed = np.clip(wrapped, case.lower, case.upper)
    return placed, np.all(np.abs(placed - wrapped) <= 1e-9 * widths, axis=-1)
