"""Ducts and a Couette cell with slip or a given flow rate, and their answers in closed form."""

from math import log, pi, sqrt
from typing import Any

from scipy.optimize import brentq

import cutfem_vp as vp


def pipe(fluid: vp.Fluid, slip: vp.Slip | None = None, **more: Any) -> vp.Case:
    """Of radius 1, along the periodic axis z."""
    shape = vp.Cylinder(center=(0, 0, 0), radius=1)
    return vp.Case(
        name="pipe",
        domain={"lower": (-1.1, -1.1, 0), "upper": (1.1, 1.1, 0.5), "periodic": "z"},
        fluid=fluid,
        bodies=[vp.Body(name="pipe", shape=shape, fluid_inside=True, slip=slip)],
        **more,
    )


def tilted_pipe(fluid: vp.Fluid, gradient: float, slip: vp.Slip) -> vp.Case:
    """Of radius 1, along the diagonal of the periodic axes x and z."""
    shape = vp.Cylinder(center=(1.6, 0, 1.6), radius=1, axis=(1, 0, 1))
    box = {"lower": (0, -1.1, 0), "upper": (3.2, 1.1, 3.2), "periodic": ("x", "z"), "mirror": "y"}
    return vp.Case(
        name="tilted pipe",
        domain=box,
        fluid=fluid.replace(body_force=(gradient / sqrt(2), 0, gradient / sqrt(2))),
        bodies=[vp.Body(name="pipe", shape=shape, fluid_inside=True, slip=slip)],
    )


def pipe_flow_rate(gradient: float, plug: float, flow_index: float = 1.0) -> float:
    """Of a Herschel-Bulkley fluid of unit consistency, whose plug has the radius `plug`."""
    m, sheared = 1 / flow_index, 1 - plug
    shape = sheared**2 / (3 + m) + 2 * plug * sheared / (2 + m) + plug**2 / (1 + m)
    return pi * (gradient / 2) ** m * sheared ** (1 + m) * shape


def square_duct(fluid: vp.Fluid, slip: vp.Slip | None = None) -> vp.Case:
    """The section [-1, 1]^2, along the periodic axis z."""
    box = {"lower": (-1, -1, 0), "upper": (1, 1, 0.5), "periodic": "z", "mirror": ("x", "y")}
    walls = vp.Boundaries(default=vp.Boundary(type="wall", slip=slip))
    return vp.Case(name="square duct", domain=box, fluid=fluid, boundaries=walls)


def eccentric_annulus(fluid: vp.Fluid) -> vp.Case:
    """Of radii 1/2 and 1, offset by 1/4."""
    case = pipe(fluid)
    core = vp.Body(name="core", shape=vp.Cylinder(center=(0, 0.25, 0), radius=0.5))
    return case.replace(name="eccentric annulus", bodies=[*case.bodies, core])


def slipping_couette(bingham: float, slip: vp.Slip) -> tuple[vp.Case, float]:
    """The built-in `couette` with slip on the disc, and the size of the torque on that."""
    case = vp.cases.couette(bingham)
    case = case.replace(
        fluid=case.fluid.replace(regularization=None),
        bodies=[case.bodies[0].replace(slip=slip), case.bodies[1]],
    )

    def spin(stress: float) -> float:
        """Of the disc, under this stress on it. At the vessel the stress is a quarter of that."""
        least = max(stress / 4, bingham)
        sheared = (stress - least - bingham * log(stress / least)) / 2 if stress > least else 0.0
        sliding = (max(stress - slip.yield_stress, 0) / slip.friction) ** (1 / slip.index)
        return sheared + sliding / 0.5

    return case, 2 * pi * 0.5**2 * brentq(lambda stress: spin(stress) - 2, 0, 1e6)
