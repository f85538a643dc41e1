"""Flow in time along a channel or a pipe, by finite differences on a line, with the exact law.

The unknown is the stress, of which the strain rate is a plain function, zero in plugs.
"""

import numpy as np
from scipy.linalg import solve_banded
from scipy.optimize import brentq

import cutfem_vp as vp


def duct(force, end, *, is_pipe=False, start=None, **law):
    """Of half-width or radius one. `force` is a formula in t, and `start` one in r."""
    size = 3 if is_pipe else 2
    along = lambda value: [value, 0, 0][:size]  # noqa: E731
    reach, radius = (1.1, "hypot(y, z)") if is_pipe else (1, "abs(y)")
    tube = {"shape": "cylinder", "center": [0, 0, 0], "radius": 1, "axis": "x"}
    return vp.Case(
        domain={
            "lower": [0, -reach, -reach][:size],
            "upper": [0.5, reach, reach][:size],
            "periodic": ["x"],
            "mirror": [] if is_pipe else ["y"],
        },
        fluid=vp.HerschelBulkley(
            **{"consistency": 1, "flow_index": 1, "yield_stress": 0, "density": 1} | law,
            body_force=along(force),
        ),
        bodies=[tube | {"fluid_inside": True}] * is_pipe,
        initial={"velocity": along(start.replace("R", radius))} if start else {},
        time={"end": end},
    )


def flow_rates(
    force, end, *, is_pipe=False, start=None, yield_stress=0.0, flow_index=1.0, steps=1500
):
    """The times, and the flow rates then. The flow index is 1 or less.

    `force` and `start` are functions. The first may jump where a step ends.
    """
    faces = np.sin(np.linspace(0, np.pi / 2, 301))
    middles, areas = (faces[1:] + faces[:-1]) / 2, (faces**is_pipe)[1:]
    volumes = np.diff(faces ** (1 + is_pipe)) / (1 + is_pipe)
    gaps, step = np.diff(middles, append=1.0), end / steps
    velocities = [start(middles) if start else 0 * middles] * 2
    stress, rates = 0 * middles, [volumes @ velocities[0]]
    for number in range(1, steps + 1):
        now, before = velocities
        forces = [force(max(number - back, 0) * step) for back in range(3)]
        is_fresh = number == 1 or (forces[0] != forces[1] and forces[1] == forces[2])
        short, known = (step, now) if is_fresh else (2 * step / 3, (4 * now - before) / 3)
        known = known + short * forces[0]
        inner, outer = short / volumes, short / np.append(volumes[1:], np.inf)
        for _ in range(200):
            velocity = known + inner * np.diff(areas * stress, prepend=0.0)
            excess = np.maximum(abs(stress) - yield_stress, 0)
            rate = np.sign(stress) * excess ** (1 / flow_index)
            slope = (excess > 0) * np.maximum(excess, 1e-9) ** (1 / flow_index - 1) / flow_index
            bands = [-inner * areas, gaps * slope + (inner + outer) * areas, -outer * areas]
            change = solve_banded((1, 1), bands, np.diff(velocity, append=0.0) - gaps * rate)
            stress = stress + change
            if abs(change).max() < 1e-9 * abs(stress).max() + 1e-13:
                break
        else:
            raise ArithmeticError(f"Newton's method failed in step {number}")
        velocities = [known + inner * np.diff(areas * stress, prepend=0.0), now]
        rates.append(volumes @ velocities[0])
    return step * np.arange(steps + 1), np.array(rates) * (2 * np.pi if is_pipe else 2)


def stopping(bingham, is_pipe, end=1):
    """A developed Bingham flow at a mean speed of one, whose drive is taken away."""

    def mean_speed(slope):
        plug = bingham / slope
        return slope * (
            1 / 4 - plug / 3 + plug**4 / 12 if is_pipe else 1 / 3 - plug / 2 + plug**3 / 6
        )

    slope = brentq(lambda slope: mean_speed(slope) - 1, bingham, 1e4)  # of the stress
    plug = bingham / slope
    profile = f"{slope / 2} * ({(1 - plug) ** 2} - max(R - {plug}, 0)^2)"
    return duct(0, end, is_pipe=is_pipe, start=profile, yield_stress=bingham)
