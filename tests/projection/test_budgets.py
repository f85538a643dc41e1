"""Balances, dissipation, power and the integrals of a history, against exact values."""

import numpy as np
import pytest

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.validation import problems
from benchmarks.validation.problems import column, solve
from cutfem_vp.eb.projection.operators.redistribution import Redistribution


def test_a_turning_wall_supplies_the_power_that_the_fluid_dissipates():
    case = vp.cases.couette(1)
    result, exact = solve(case, 32), -case.exact.torque(case) * case.bodies[0].spin[2]
    assert result.bodies["inner"].power == pytest.approx(exact, rel=0.005)
    assert result.bodies["outer"].power == 0
    assert result.dissipation == pytest.approx(exact, rel=0.01)


def test_a_towed_cylinder_counts_its_mirror_images():
    case = vp.cases.cylinder(0)
    towed = case.replace(bodies=[case.bodies[0].replace(velocity=(0, -1))], boundaries={})
    result = solve(towed, 16)
    found = [result.bodies["cylinder"].power, result.dissipation]
    assert found == pytest.approx([reference.CYLINDER_DRAG[0]] * 2, rel=0.005)


def test_a_march_is_out_of_balance_until_it_is_steady():
    case = starting_stream().replace(time=None, fluid=vp.Newtonian(density=5, viscosity=1))
    early, steady = (solve(case, 6, max_iterations=most, check=False) for most in (1, 10_000))
    assert min(early.balances.mass, early.balances.momentum) > 0.01
    assert max(steady.balances.mass, steady.balances.momentum) < 1e-4


def test_flows_that_the_grid_sums_unequally_are_out_of_balance():
    """The midpoint rule takes 1 / (2 n^2) too much from a parabola."""
    case = vp.Case(
        domain=vp.Domain(lower=(0, 0), upper=(1, 1)),
        fluid=vp.Newtonian(viscosity=1),
        boundaries={"x_lower": {"value": ("6 * y * (1 - y)", 0)}, "x_upper": {"value": (1, 0)}},
    )
    result = solve(case, 5, check=False)
    assert result.balances.mass == pytest.approx(1 / 50, rel=0.02)
    assert "prescribed flows" in result.message


def starting_stream():
    """A stream that speeds up, so that most of the force on the fluid is stored."""
    return vp.Case(
        domain=vp.Domain(lower=(0, 0), upper=(3, 2)),
        fluid=vp.Bingham(density=50, viscosity=1, yield_stress=2, body_force=(1, "x")),
        bodies=[vp.Body(shape=vp.Sphere(center=(1.1, 0.9), radius=0.4), angular_velocity=1)],
        boundaries={
            "x_lower": {"value": ("y * (2 - y) * (1 + 5 * t)", 0)},
            "x_upper": {"type": "outflow", "pressure": 1e3},
        },
        time=vp.Time(end=1, step=0.01, max_steps=3),
    )


@pytest.mark.parametrize("rule", ["paper", "second-order"])
def test_a_step_stores_the_momentum_that_its_boundaries_supply(rule):
    balances = solve(starting_stream(), 6, viscous_rule=rule).balances
    assert max(balances.mass, balances.momentum) < 1e-6


def test_a_step_that_loses_momentum_is_found_out(monkeypatch):
    monkeypatch.setattr(Redistribution, "__call__", lambda self, fluxes: None)
    assert solve(starting_stream(), 6, check=False).balances.momentum > 1e-4


def test_heavier_fluid_that_enters_is_stored():
    case = starting_stream()
    inlet = case.boundaries.x_lower.replace(density=80)
    balances = solve(case.replace(boundaries=case.boundaries.replace(x_lower=inlet)), 6).balances
    assert balances.mass < 1e-6
    assert balances.momentum < 0.005


def test_taylor_green_vortices_dissipate_their_kinetic_energy():
    case = vp.cases.taylor_green(reynolds=20).replace(time=vp.Time(end=0.1, step=0.01))
    result = solve(case, 32)
    points = problems.centers(result)
    mass = case.fluid.density * np.prod(case.upper - case.lower)
    times = column(result, "time")
    exact = [mass * np.mean(case.exact.velocity_at(case, points, t) ** 2) for t in times]
    assert column(result, "kinetic_energy") == pytest.approx(exact, rel=0.01)
    decay = np.log(exact[-2] / exact[-1]) / 0.01
    assert result.dissipation == pytest.approx(decay * exact[-1], rel=0.02)
    assert column(result, "yielded_fraction").tolist() == [1] * 10
