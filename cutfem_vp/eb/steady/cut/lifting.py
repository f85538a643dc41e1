"""The walls' own velocities G_b, carried into the fluid by their bodies' shares of the weight.

The flow is then u = w c + sum of phi_b (V_b + G_b). The last part, the *lift*, is given, so it
enters only residuals.
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.cut.weighting import Blend
from cutfem_vp.eb.steady.problem.scaled import Problem

_STEP = 1e-6
"""Of the differences that give a formula's gradient."""


def lift(problem: Problem, positions: Array, blended: Blend) -> Array | None:
    """Its jets at positions [packet, axis, lane], if there is any there."""
    jets, frame, scales = None, problem.frame, problem.scales
    for body, wall in enumerate(problem.case.walls):
        pairs = np.flatnonzero(blended.bodies == body)
        if wall.body.wall_velocity is None or not len(pairs):
            continue
        packets, shares = blended.packets[pairs], blended.shares[pairs].mT
        arms = wall.arms(problem.physical(positions[packets].mT.reshape(-1, problem.dimension)))
        arms[:, frame.along] = scales.length * blended.arms[pairs].mT.reshape(len(arms), -1)
        steps = scales.length * _STEP * np.eye(problem.components)[frame.order]
        given = wall.body.surface_velocity
        slopes = [(given(arms + step) - given(arms - step)) / (2 * _STEP) for step in steps]
        own = np.stack([given(arms), *slopes], axis=-1)[:, frame.order] / scales.speed
        own = np.nan_to_num(own).reshape(*shares.shape[:2], *own.shape[1:])
        weighed, along = shares[..., None, :1] * own, slice(1, 1 + problem.dimension)
        weighed[..., along] += own[..., :1] * shares[..., None, along]
        if jets is None:
            jets = np.zeros((len(positions), *own.shape[2:], shares.shape[1]))
        np.add.at(jets, packets, np.moveaxis(weighed, 1, -1))
    return jets
