"""Runs in time, against exact solutions, linear theory and the paper's table."""

import tracemalloc

import numpy as np
import pytest

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.validation import problems
from benchmarks.validation.problems import column, solve

RULES = ["paper", "second-order"]


@pytest.mark.parametrize("rule", RULES)
def test_taylor_green_is_within_the_papers_errors(rule):
    result = solve(vp.cases.taylor_green(), 32, viscous_rule=rule)
    assert result.time == 1
    assert np.all(
        list(result.errors.values()) <= 1.05 * np.array(reference.PAPER_TAYLOR_GREEN_ERRORS[32])
    )
    assert result.statistics["nodal_cycles"] < 2 * 7 * result.statistics["steps"]


@pytest.mark.parametrize(("rule", "expected"), [("paper", 1), ("second-order", 2)])
def test_order_in_time_alone(rule, expected):
    case = vp.cases.taylor_green(reynolds=20).replace(time=vp.Time(end=0.25))
    found = problems.order_in_time(case, 16, (16, 32, 64), viscous_rule=rule)
    assert found == pytest.approx(expected, abs=0.12)


def test_second_order_in_time_with_a_varying_viscosity():
    case = vp.cases.taylor_green().replace(
        fluid=vp.PowerLaw(density=5, consistency=1, flow_index=0.7, rate_floor=1),
        exact=None,
        time=vp.Time(end=0.1),
    )
    assert problems.order_in_time(case, 24, (8, 16, 32)) > 1.8


def test_the_papers_time_step_with_its_bingham_limit():
    density, viscosity, yield_stress, force, n = 3.0, 0.5, 2.0, 7.0, 8
    case = vp.cases.cavity().replace(
        fluid=vp.Bingham(
            density=density, viscosity=viscosity, yield_stress=yield_stress, body_force=(0, force)
        ),
        time=vp.Time(end=10, max_steps=1),
    )
    explicit = n + 2 * viscosity / density * (yield_stress / viscosity + 1) * 3 * n**2
    expected = 0.5 / ((explicit + np.sqrt(explicit**2 + 4 * force / density * n)) / 2)
    assert solve(case, n, viscous_rule="paper").history[0]["dt"] == pytest.approx(expected)


@pytest.mark.parametrize("rule", RULES)
def test_oscillating_force_in_a_channel_with_a_density_other_than_one(rule):
    """u = sin(3 t) cos(pi y / 2) needs the force density du/dt - viscosity u''."""
    case = vp.Case(
        domain=vp.Domain(lower=(0, -1), upper=(0.25, 1), periodic=["x"]),
        fluid=vp.Newtonian(
            density=4,
            viscosity=0.5,
            body_force=("(12 * cos(3 * t) + pi^2 / 8 * sin(3 * t)) * cos(pi * y / 2)", 0),
        ),
        time=vp.Time(end=0.5),
        reference=vp.Reference(speed=1),
        exact={"velocity": ("sin(3 * t) * cos(pi * y / 2)", 0)},
    )
    assert solve(case, 32, viscous_rule=rule).errors["linf"] < 1.5e-3


@pytest.mark.parametrize("rule", RULES)
def test_force_of_an_accelerating_stream_is_its_added_mass(rule):
    """In the first instants the drag on a disc is (1 + 1) x displaced mass x acceleration."""
    case = vp.Case(
        domain=vp.Domain(lower=(-4, -4), upper=(4, 4), mirror=["y"]),
        fluid=vp.Newtonian(density=2, viscosity=1e-7),
        bodies=[vp.Body(name="disc", shape=vp.Sphere(center=(0, 0), radius=0.5))],
        boundaries={"default": {"value": ("3 * t", 0)}},
        time=vp.Time(end=0.02, step=0.004),
    )
    blockage = np.pi / 4 / 64
    disc = solve(case, 16, viscous_rule=rule).bodies["disc"]
    assert disc.force[0] == pytest.approx(2 * 2 * np.pi / 4 * 3 / (1 - blockage), rel=0.015)
    assert disc.pressure_force + disc.viscous_force == pytest.approx(disc.force, rel=1e-3)


@pytest.mark.parametrize("rule", RULES)
def test_a_sliver_does_not_shorten_the_time_step(rule):
    sliver, plain = (
        solve(problems.disc_past_a_node(gap, 20), 16, viscous_rule=rule) for gap in (1e-4, -1e-4)
    )
    assert sliver.time == pytest.approx(plain.time, rel=0.01)
    assert sliver.drag_coefficient == pytest.approx(plain.drag_coefficient, rel=0.02)


def test_density_is_conserved_past_cut_cells():
    masses = problems.masses(problems.sinking_blob(end=1), 12)
    assert masses == pytest.approx([masses[0]] * 3, rel=1e-14)


def test_heavier_fluid_enters_at_the_inflows_speed():
    case = vp.Case(
        domain=vp.Domain(lower=(0, 0), upper=(2, 0.25), periodic=["y"]),
        fluid=vp.Newtonian(density=1, viscosity=0.01),
        boundaries={"x_lower": {"value": (1, 0), "density": 3}, "x_upper": "outflow"},
        time=vp.Time(end=1),
        reference=vp.Reference(length=1),
    )
    result = solve(case, 16)
    density = result.flow.density(problems.centers(result))
    assert density.mean() == pytest.approx(2, rel=1e-6)
    assert 1 - 1e-6 < density.min() < density.max() < 3 + 1e-6


def test_rayleigh_taylor_layer_grows_at_the_rate_of_linear_theory():
    assert problems.rayleigh_taylor_growth(32) == pytest.approx(
        problems.rayleigh_taylor_theory(), rel=0.03
    )


def test_fluid_at_rest_stays_at_rest_and_buoys_a_body():
    case = vp.Case(
        domain=vp.Domain(lower=(0, 0), upper=(2, 2)),
        fluid=vp.Newtonian(density=3, viscosity=0.1, gravity=(0, -2)),
        bodies=[vp.Body(name="box", shape=vp.Box(lower=(0.5, 0.5), upper=(1.5, 1.25)))],
        time=vp.Time(end=1, max_steps=3),
    )
    result = solve(case, 6)
    assert np.nanmax(np.abs(result.flow.sample(problems.centers(result)).velocity)) < 1e-8
    assert result.bodies["box"].force == pytest.approx([0, 3 * 2 * 0.75], abs=1e-6)


@pytest.mark.parametrize("bingham", [0, 5])
def test_long_steps_reach_the_steady_drag_and_stop_there(bingham):
    """The steps are thousands of times the paper's viscous limit."""
    case = vp.cases.cylinder(bingham, reynolds=0.01, regularization=0.1)
    result = solve(case.replace(time=vp.Time(end=50, step=0.02)), 8, until_steady=True)
    assert result.time < 20
    assert result.drag_coefficient == pytest.approx(solve(case, 8).drag_coefficient, rel=2e-3)


def test_short_steps_do_not_pass_for_a_steady_state():
    case = vp.cases.cavity(reynolds=10).replace(time=vp.Time(end=1e-10, step=1e-11))
    result = solve(case, 8, until_steady=True, check=False)
    assert not result.converged
    assert "not yet steady" in result.message


@pytest.mark.parametrize("rule", RULES)
def test_a_run_that_starts_from_a_steady_result_stays_there(rule):
    case = vp.cases.cylinder(2, reynolds=5, regularization=0.1)
    steady = solve(case, 12)
    case = case.replace(time=vp.Time(end=1, max_steps=30))
    drags = column(solve(case, 12, start=steady, viscous_rule=rule), "drag_coefficient")
    assert drags[10:] == pytest.approx(steady.drag_coefficient, rel=0.01)


def test_a_step_allocates_no_field():
    case = vp.cases.cylinder(1, reynolds=10).replace(
        time=vp.Time(end=1, max_steps=3), initial=vp.Initial(density="10 + y")
    )
    solve(case, 8)
    peaks = []

    def watch(progress):
        if progress.step == 1:
            tracemalloc.start()
        elif progress.step == 3:
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()

    result = solve(case, 128, progress=watch, tolerance=1e-2, initial_iterations=0)
    assert peaks[0] < 4 * result.statistics["cells"]
