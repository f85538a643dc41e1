"""A drive that only just passes the threshold."""

import pytest

import cutfem_vp as vp
from benchmarks.validation.problems import solve


def test_a_channel_yields_on_time():
    """The velocity is 0.5 (t - 0.1)^2 U(y) from t = 0.1, with a plug where |y| < 0.8."""
    age, profile = "max(0, t - 0.1)", "(1 - (max(0, abs(y) - 0.8) / 0.2)^2)"
    stresses = f"where(abs(y) < 0.8, min(10 * t, 1) / 0.8, 25 * {age}^2)"
    case = vp.Case(
        domain=vp.Domain(lower=(0, -1), upper=(0.1, 1), periodic=["x"]),
        fluid=vp.Bingham(
            viscosity=1,
            yield_stress=1,
            density=1,
            body_force=(f"{age} * {profile} + {stresses}", 0),
        ),
        time=vp.Time(end=0.2),
    )
    exact = 0.5 * 0.1**2 * 2 * (0.8 + 0.2 * 2 / 3)
    assert solve(case, 80).flow_rate == pytest.approx(exact, rel=0.02)


def test_a_ripple_in_the_pressure_dies_in_a_plug_that_yields():
    """The centre line stays far stiffer than the rest of the plug. The true pressure is uniform."""
    case = vp.Case(
        domain=vp.Domain(lower=(0, -1), upper=(0.25, 1), periodic=["x"]),
        fluid=vp.Bingham(
            viscosity=1, yield_stress=0.9, density=1, regularization=2e-6, body_force=(1, 0)
        ),
        initial=vp.Initial(velocity=(0, "1e-12 * sin(8 * pi * x) * exp(-100 * (y - 0.02)^2)")),
        time=vp.Time(end=0.02, max_steps=250),
        reference=vp.Reference(speed=0.02),
    )
    centers = [[0.03, 0], [0.09, 0], [0.15, 0]]
    assert solve(case, 64).sample(centers).pressure == pytest.approx(0, abs=1e-4)
