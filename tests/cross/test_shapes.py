"""Flows in and around the shapes of drawings and files, against exact answers."""

import numpy as np
import pytest

import cutfem_vp as vp

WATER = vp.Newtonian(viscosity=1)
SOLVERS = ["steady", "dolfinx"]


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_cone_carries_radial_flow(solver):
    cone = vp.Cone(start=(0, 0, 2), end=(0, 0, 10), radii=(0.4, 2))
    case = vp.Case(
        domain=vp.Domain(lower=(-2, -2, 2), upper=(2, 2, 10)),
        fluid=WATER,
        bodies=[vp.Body(shape=cone, fluid_inside=True)],
        boundaries={"z_lower": {"type": "flow-rate", "value": 1}, "z_upper": "outflow"},
        outputs={"near": {"value": "w", "at": (0, 0, 5)}},
    )
    cosine = 5 / np.hypot(5, 1)
    # The creeping flow from a cone's apex, on the axis.
    exact = 3 * (1 + cosine) / (2 * np.pi * 5**2 * (1 + 2 * cosine) * (1 - cosine))
    assert vp.solve(case, solver, n=24).outputs["near"] == pytest.approx(exact, rel=3e-3)
