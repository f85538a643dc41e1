"""What the steady solver says: refusals, warnings, failures and progress."""

import os
import re
import signal

import numpy as np
import pytest

import cutfem_vp as vp
from tests.steady.helpers import bingham, disc, in_box

CYLINDER = vp.cases.cylinder(bingham=10)


def test_a_solve_that_stops_short_says_so():
    with pytest.raises(vp.NotConvergedError, match="after 3 Newton steps") as caught:
        vp.solve(CYLINDER, n=8, max_steps=3)
    assert not caught.value.result.converged


def test_a_softened_law_never_counts_as_converged():
    assert not vp.solve(CYLINDER, n=8, tolerance=10, max_steps=2, check=False).converged


def test_ctrl_c_keeps_the_latest_state():
    def interrupt(report):
        if report.step == 4:
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(vp.Interrupted) as caught:
        vp.solve(CYLINDER, n=8, progress=interrupt)
    result = caught.value.result
    assert not result.converged
    assert result.statistics["newton_steps"] == 4
    assert np.isfinite(result.flow.sample(np.array([[2.7, 3.0]])).velocity).all()


def test_a_start_saves_steps_and_changes_nothing():
    cold = vp.solve(case := vp.cases.cylinder(bingham=120), n=24)
    warm = vp.solve(case, n=24, start=vp.solve(vp.cases.cylinder(bingham=100), n=20))
    assert warm.drag_coefficient == pytest.approx(cold.drag_coefficient, rel=1e-4)
    assert warm.statistics["newton_steps"] < cold.statistics["newton_steps"]


def test_petsc_options_reach_the_krylov_solver():
    keys = {"linear_solver": "multigrid", "max_steps": 5, "check": False}
    result = vp.solve(CYLINDER, n=8, petsc_options={"ksp_max_it": 1}, **keys)
    assert result.statistics["krylov_steps"] == 5


def test_a_plate_thinner_than_the_grid_is_refused_with_a_spacing_that_serves():
    plate = {"shape": "box", "lower": (1.5, 3), "upper": (2.5, 3.04)}
    case = in_box(plate, fluid=bingham(0), grid={"spacing": 0.1})
    with pytest.raises(vp.InputError, match=r"leak.*0\.04 across at \(") as caught:
        vp.solve(case)
    spacing = float(re.search(r"spacing of ([\d.]+)", str(caught.value))[1])
    assert vp.solve(case.replace(grid={"spacing": spacing})).converged


@pytest.mark.parametrize(
    ("bodies", "place"),
    [([disc((1.49, 3)), disc((2.51, 3))], (2, 3)), ([disc((0.52, 3))], (0, 3))],
)
def test_a_narrow_gap_is_reported_with_its_place(bodies, place):
    (warning,) = vp.solve(in_box(*bodies, fluid=bingham(0)), n=16).warnings
    width, x, y = map(float, re.search(r"gap (\S+) across at \((\S+), (\S+)\)", warning).groups())
    assert width == pytest.approx(0.02, abs=0.005)
    assert (x, y) == pytest.approx(place, abs=0.06)


@pytest.mark.parametrize("case", [vp.cases.square(0), vp.cases.cylinder(0)])
def test_corners_and_curves_are_not_thin(case):
    assert vp.solve(case, n=8).warnings == []


SEALED = [{"shape": "box", "lower": (-1, 2.5), "upper": (5, 3.5), "velocity": (0, 1)}]
REFUSALS = {
    "grid.spacing: .* GB .* would fit": lambda: vp.solve(vp.cases.sphere(), n=5000),
    "solvers.steady.tolerence: .*'tolerance'": lambda: vp.solve(CYLINDER, tolerence=1),
    "fluid.density: .* inertia matters": lambda: vp.solve(vp.cases.taylor_green(), "steady"),
    "boundaries: nothing holds the fluid": lambda: vp.solve(
        in_box(
            domain={"lower": (0, 0), "upper": (1, 1), "periodic": "x"},
            boundaries={"default": "slip"},
        )
    ),
    "no way (out|in)": lambda: vp.solve(in_box(*SEALED, boundaries={}), n=4),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(vp.InputError, match=message):
        REFUSALS[message]()


def test_a_bad_petsc_option_is_refused_and_then_forgotten():
    with pytest.raises(vp.InputError, match="petsc_options"):
        vp.solve(CYLINDER, n=8, petsc_options={"ksp_type": "no-such-method"})
    assert vp.solve(CYLINDER, n=8).converged
