"""Making the flux of each closed body's rigid motions sum to zero.

A hat that touches two walls splits its flux between them only as well as its quadrature can. What
a closed body is left with is passed on to its neighbours through those hats. Each hat keeps its
total, so a rigid flow still meets the constraint exactly.
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.problem.scaled import Problem

_SWEEPS = 50


def close_bodies(
    problem: Problem, space: Space, bodies: Array, nodes: Array, values: Array, arms: Array
) -> None:
    """Collective: correct the `wall` moments of `WallFlux`, which are about the pivots."""
    order, count = np.argsort(nodes, kind="stable"), len(problem.collars)
    twice = np.flatnonzero(np.diff(nodes[order]) == 0)
    givers, takers = (np.append(order[twice + i], order[twice + 1 - i]) for i in (0, 1))
    if not space.comm.allreduce(len(givers)):
        return

    def by_body(pairs: Array, amounts: Array) -> Array:
        sums = np.zeros((count, *amounts.shape[1:]))
        np.add.at(sums, bodies[pairs], amounts)
        return total(space.comm, sums)

    is_buried, points = np.zeros(len(nodes), bool), space.points()
    for body in np.unique(bodies[givers]).tolist():
        own = givers[bodies[givers] == body]
        is_buried[own] = problem.distance(points[nodes[own]], [body]) < 0
    overlaps = by_body(givers, 1.0 * (is_buried[givers] & is_buried[takers])) > 0
    vanishes = _vanishing(problem) * ~overlaps[:, None, None]
    sizes = np.minimum(*(abs(values[each, :, 0]).sum(axis=1) for each in (givers, takers)))
    shares = sizes / np.maximum(by_body(givers, sizes), 1e-300)[bodies[givers]]
    centres = by_body(givers, shares[:, None] * arms[givers])
    left = by_body(np.arange(len(nodes)), values)
    for _ in range(_SWEEPS):  # Jacobi's method, damped by half
        moved = vanishes * left / 2
        turning = left[..., 1:] / 2 - moved[..., :1] * centres[:, None]
        moved[..., 1:] = vanishes[..., 1:] * (turning - turning.mT) / 2
        for pairs, sign in (givers, -1), (takers, 1):
            change = sign * shares[:, None, None] * moved[bodies[givers]]
            change[..., 1:] += change[..., :1] * arms[pairs, None]
            np.add.at(values, pairs, change)
            left += by_body(pairs, change)


def _vanishing(problem: Problem) -> Array:
    """[body, component, 1 + axis]: marks the motions that carry nothing through a body's wall."""
    case, frame = problem.case, problem.frame
    marks = np.full((len(case.walls), frame.dimension, 1 + frame.dimension), not problem.gases)
    for own, wall in zip(marks, case.walls, strict=True):
        rims = (port.patch.plane.points(port.patch.rim[:, 0]) for port in case.openings)
        own &= all(wall.distance(rim).min() > 1e-3 * wall.size for rim in rims)
        spans = np.ptp(wall.bounds, axis=0) >= case.upper - case.lower
        own[:, 1:] = not (spans[frame.along] & frame.periodic).any()
        for axis in frame.across_seam:
            own &= wall.bounds[0][axis] > frame.lower[axis]
        for side in frame.sides:
            distances = (
                wall.distance(case.face_samples(side.face)) if side.face else np.array([-1, 1])
            )
            if distances.min() <= 0 < distances.max():
                own[side.axis, 0] = own[:, 1:] = False
                own &= side.is_mirror and not side.is_open
    return marks
