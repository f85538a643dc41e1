"""What a result says beside its forces: their parts, traction, power and balances."""

import gc
from contextlib import suppress

import numpy as np
import pytest
from mpi4py import MPI
from pytest import approx

import cutfem_vp as vp
from benchmarks import reference_values as reference
from tests.fem.helpers import ball, in_box, solve


def test_the_pressure_has_its_exact_part_of_the_force_on_a_sphere_in_a_shell():
    shell = vp.Body(shape=ball(2, 2, 3, radius=1), fluid_inside=True)
    sphere = vp.Body(shape=ball(2, 2, 3), velocity=(0, 0, 1))
    result = solve(in_box(shell, sphere, dimension=3, boundaries={}, domain={"mirror": ["z"]}), 24)

    # The stream function is (a / r + b r + c r^2 + d r^4) sin^2(angle) / 2, and the pressure is
    # (b / r^2 + 10 d r) cos(angle).
    powers = np.array([-1, 1, 2, 4])
    conditions = [row for r in (0.5, 1.0) for row in (r**powers, powers * r ** (powers - 1.0))]
    _, b, _, d = np.linalg.solve(conditions, [0.25, 1, 0, 0])
    force, push = -4 * np.pi * b, -4 / 3 * np.pi * (b + 10 * d * 0.5**3)
    found = result.bodies["b"]
    assert found.pressure_force == approx([0, 0, push], rel=2e-3)
    assert found.viscous_force == approx([0, 0, force - push], rel=5e-3)
    assert found.power == approx(-force, rel=1e-4) == result.dissipation
    assert result.bodies["a"].power == 0
    assert result.balances.mass < 1e-6 and result.balances.momentum < 1e-6


def test_the_traction_integrates_to_the_force():
    result = solve(vp.cases.cylinder(10), 24)
    assert result.traction().force == approx([0, reference.CYLINDER_DRAG[10]], rel=3e-3, abs=1e-6)


def test_the_shear_stress_on_a_turning_cylinder_is_even():
    case = vp.cases.couette()
    exact = abs(case.exact.torque(case)) / (2 * np.pi * 0.5**2)
    assert solve(case, 24).traction("inner").shear_stress == approx(exact, rel=0.02)


def test_momentum_is_out_of_balance_until_newton_has_converged():
    case = vp.cases.cylinder(100, reynolds=20)
    early, late = (solve(case, 8, max_newton_steps=steps, check=False) for steps in (2, 50))
    assert late.balances.momentum < 1e-4 and early.balances.momentum > 1e-3


@pytest.mark.parametrize("tables", [{}, {"domain": {"mirror": ["x"]}}])
def test_a_section_agrees_with_the_exact_flow_in_an_annulus(tables):
    """The rod slides, and a pressure gradient drives the fluid too."""
    axis = {"center": (0, 0, 0), "axis": (0, 1, 0)}
    case = vp.Case(
        domain={"lower": (-1, 0, -1), "upper": (1, 3, 1), "periodic": "y"}
        | tables.get("domain", {}),
        fluid=vp.Newtonian(viscosity=1, body_force=(0, 4, 0)),
        bodies=[
            vp.Body(shape=vp.Cylinder(radius=1, **axis), fluid_inside=True),
            vp.Body(name="rod", shape=vp.Cylinder(radius=0.5, **axis), force=(0, 2, 0)),
        ],
    )
    result = solve(case, 16, section=True)
    # The speed is 1 - r^2 + c ln r, and the rod's stress balances its load.
    c = 0.5 - 2 / (2 * np.pi * 3)
    assert result.bodies["rod"].velocity == approx([0, 0.75 + c * np.log(0.5), 0], abs=1e-4)
    flow_rate = np.pi * 0.75**2 / 2 + np.pi * c * (-0.375 - 0.25 * np.log(0.5))
    assert result.flow_rate == approx(flow_rate, rel=1e-4)
    sample = result.flow.sample(np.array([[-0.6, 0.1, 0.45]]))
    assert sample.velocity[0] == approx([0, 1 - 0.75**2 + c * np.log(0.75), 0], abs=1e-3)
    assert sample.gradient[0, 1] == approx((c / 0.75**2 - 2) * np.array([-0.6, 0, 0.45]), abs=0.02)


def test_results_hold_no_communicators():
    def free_communicators():
        gc.collect()
        taken = []
        with suppress(MPI.Exception):
            while len(taken) < 3000:
                taken.append(MPI.COMM_SELF.Dup())
        return len([each.Free() for each in taken])

    case = vp.cases.cylinder(0)
    results = [solve(case, 4)]
    before = free_communicators()
    results += [solve(case, 4) for _ in range(3)]
    assert all(result.sample([1, 1]).in_fluid for result in results)
    assert free_communicators() == before
