"""Whether the yield stress holds a free body."""

import numpy as np
from numpy.typing import ArrayLike

from cutfem_vp.arrays import in_space
from cutfem_vp.cases.body import Body
from cutfem_vp.cases.case import Case

_CREEP = 5.0


def is_held(case: Case, body: Body, velocity: ArrayLike, spin: ArrayLike) -> bool:
    """Whether the motion found for a free body is only the creep that regularization allows.

    Under the yield stress a regularized fluid still shears, at up to a few times its
    regularization. Past the yield stress, the rate soon exceeds that by orders of magnitude.
    """
    fluid, size = case.resolved_fluid, case.walls[case.bodies.index(body)].girth
    if not fluid.yield_limit:
        return False
    # For the exponential regularization, the viscosity at rest is yield stress / regularization.
    creep_rate = getattr(fluid, "regularization", None) or fluid.yield_limit / fluid.law()(0.0)[0]
    frame = case.frame_motion
    velocity = in_space(velocity) + in_space(frame.at(body.center))
    spin = frame.spin + spin
    speed = np.linalg.norm(velocity) + np.linalg.norm(spin) * size / 2
    return bool(speed < _CREEP * creep_rate * size)
