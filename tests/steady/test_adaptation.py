"""Solving to an accuracy: real jobs at the defaults, with error bars that hold."""

import os
import signal

import numpy as np
import pytest

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.validation.random_jobs import random_job
from cutfem_vp.results.answers.listing import answers_of
from tests.steady.helpers import bingham, disc, force, in_box

CYLINDER = vp.cases.cylinder(bingham=10)


def holds(result, found, right, doubt=1e-4):
    """`doubt` is that of the right value."""
    return (
        result.error_estimate <= result.accuracy
        and abs(found / right - 1) < result.error_estimate + doubt
    )


def test_the_cylinder_reaches_a_hundredth_of_a_percent_on_few_unknowns():
    result = vp.solve(vp.cases.cylinder(), accuracy="0.01%")
    assert holds(result, result.drag_coefficient, reference.CYLINDER_DRAG[340.7], 3e-5)
    assert result.unknowns < 15_000  # with its plugs resolved


def test_the_yielded_area_settles_too():
    assert vp.solve(vp.cases.cylinder()).yielded_region().volume == pytest.approx(4.46, rel=0.03)


def test_a_thin_plate_is_refined_and_does_not_leak():
    """It shuts the channel, so it bears the whole pressure drop."""
    plate = {"shape": "box", "lower": (-1, 2.99), "upper": (5, 3.01)}
    ends = {"y_lower": {"type": "outflow", "pressure": 100}, "y_upper": "outflow"}
    result = vp.solve(in_box(plate, fluid=bingham(0), boundaries=ends), check=False)
    assert force(result)[1] == pytest.approx(400, rel=1e-4)
    assert abs(result.faces["y_upper"].flow_rate) < 1e-4 * 100 * 4**3 / 12 / 6


def test_a_chosen_regularization_is_lowered_until_it_does_not_matter():
    """The plug fills 97% of the channel, so the default's creep would be most of the flow."""
    fluid, plug = vp.Bingham(viscosity=1, yield_stress=97, body_force=(100, 0)), 0.97
    case = vp.Case(domain={"lower": (0, -1), "upper": (1, 1), "periodic": "x"}, fluid=fluid)
    result = vp.solve(case)
    assert holds(result, result.flow_rate, 200 / 3 * (1 - 1.5 * plug + plug**3 / 2), 0)
    assert result.case.resolved_fluid.regularization < case.resolved_fluid.regularization
    assert result.summary()["regularization_chosen"]
    assert result.at_rest is False


def test_creep_under_the_threshold_is_no_flow():
    fluid = vp.Bingham(viscosity=1, yield_stress=103, body_force=(100, 0))
    result = vp.solve(
        vp.Case(domain={"lower": (0, -1), "upper": (1, 1), "periodic": "x"}, fluid=fluid)
    )
    assert result.at_rest
    assert result.flow_rate == 0


def test_each_pass_is_reported_and_a_spacing_is_the_first_grid():
    reports = []
    result = vp.solve(CYLINDER, n=12, accuracy=3e-4, progress=reports.append)
    passes = [report for report in reports if report.cells]
    assert passes[0].cells == vp.solve(CYLINDER, n=12).statistics["cells"]
    assert np.all(np.diff([report.cells for report in passes]) > 0)
    assert passes[-1].answer[1] == pytest.approx(result.drag_coefficient, rel=1e-4)
    assert holds(result, result.drag_coefficient, reference.CYLINDER_DRAG[10])


def test_the_best_result_is_kept_when_memory_runs_out():
    with pytest.raises(vp.NotConvergedError, match=r"short of the accuracy.*GB") as caught:
        vp.solve(CYLINDER, accuracy=1e-7, max_memory=0.004)
    result = caught.value.result
    assert 1e-7 < result.error_estimate < 0.02
    assert result.drag_coefficient == pytest.approx(
        reference.CYLINDER_DRAG[10], rel=result.error_estimate
    )


def test_the_best_result_is_kept_when_the_user_stops():
    passes = []

    def interrupt(report):
        passes.extend([report] * bool(report.cells))
        if len(passes) == 2 and report.step == 1:
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(vp.Interrupted) as caught:
        vp.solve(CYLINDER, accuracy=1e-6, progress=interrupt)
    result = caught.value.result
    assert result.message.startswith("short of the accuracy")
    assert (result.drag_coefficient, result.error_estimate) == (
        passes[1].answer[1],
        passes[1].error_estimate,
    )


def test_a_pressure_drop_with_no_limit_is_said_to_have_none():
    """A Newtonian plug that enters between walls has an infinite mean pressure."""
    case = in_box(fluid=bingham(0), boundaries={"y_lower": {"value": (0, 1)}, "y_upper": "outflow"})
    result = vp.solve(case)
    assert result.error_estimate > result.accuracy
    assert any("singular" in warning for warning in result.warnings)


def test_krylov_steps_hardly_grow_with_the_levels():
    per_step = {}

    def count(result):
        steps = [row["krylov_steps"] for row in result.history[-4:]]
        per_step[result.settings["levels"]] = np.mean(steps)

    case = in_box({"shape": "box", "lower": (1.5, 2.5), "upper": (2.5, 3.5)}, fluid=bingham(0))
    count(vp.solve(case, n=16, linear_solver="multigrid"))
    count(vp.solve(case, accuracy=2e-4, linear_solver="multigrid"))
    assert max(per_step) >= 6
    assert per_step[max(per_step)] < 1.5 * per_step[1]


def test_a_small_body_in_a_strong_flow_gets_its_own_accuracy():
    """Far from walls, a fixed disc in shear bears the torque 2 pi x radius^2 x stress."""
    domain, shear = {"lower": (-50, -50), "upper": (50, 50)}, {"default": {"value": ("y", 0)}}
    result = vp.solve(in_box(disc((0, 0)), domain=domain, boundaries=shear, fluid=bingham(0)))
    assert holds(result, result.bodies["body-1"].torque[2], -np.pi / 2, 4e-4)


@pytest.mark.parametrize(
    "case",
    [in_box(disc(), boundaries={}), in_box(disc(force=(0, 0)))],
    ids=["undriven", "carried along"],
)
def test_a_rigid_flow_needs_no_refining(case):
    result = vp.solve(case)
    assert (result.error_estimate, result.statistics["passes"], result.warnings) == (0, 1, [])
    assert force(result) == pytest.approx([0, 0], abs=1e-6)


def test_the_pressure_in_a_narrow_gap_leaves_no_side_force():
    """Creeping flow is reversible, so the disc is not pushed from the wall."""
    result = vp.solve(in_box(disc((3.596, 3), 0.4), fluid=bingham(0)))
    side, drag = force(result)
    assert abs(side) < result.error_estimate * drag


def test_a_side_force_that_a_plug_in_a_gap_sets_is_within_the_estimate():
    result = vp.solve(random_job(722))
    right = np.array([-32.601, 207.400])  # by dolfinx
    error = np.linalg.norm(force(result) - right) / np.linalg.norm(right)
    assert error < result.error_estimate + 3e-4


def test_a_force_that_the_creep_of_a_far_plug_moves_is_within_the_estimate():
    """A ball of radius 0.4 spins by a wall. The creep hardly shows in the dissipation."""
    result = vp.solve(random_job(4079))
    right, torque, doubt = -1.683, 4.699, 1.2e-3  # by dolfinx, at a regularization of 1e-5
    assert abs(force(result)[2] - right) < (result.error_estimate + doubt) * torque / 0.4


def test_a_body_that_a_plug_holds_does_not_lower_the_regularization_without_end():
    result = vp.solve(random_job(5111), max_memory=0.1)
    assert result.error_estimate <= result.accuracy


def test_a_first_grid_that_seems_fine_is_checked_by_a_much_finer_one():
    """Its tiles span the annulus, and the velocity's ridge hides their error."""
    pipe = vp.Body(shape=vp.Cylinder(center=(0, 0, 0), radius=1), fluid_inside=True)
    case = vp.Case(
        domain={"lower": (-1.05, -1.05, -0.5), "upper": (1.05, 1.05, 0.5), "periodic": ["z"]},
        fluid=vp.PowerLaw(consistency=1, flow_index=0.56, body_force=(0, 0, 5)),
        bodies=[pipe, vp.Cylinder(center=(0.02, 0, 0), radius=0.4776)],
    )
    result = vp.solve(case)
    assert holds(result, result.flow_rate, 0.274426)  # by dolfinx


@pytest.mark.parametrize("seed", [747, 3117])
def test_walls_that_only_slide_along_themselves_are_in_balance(seed):
    """A pipe that turns close to its hole."""
    assert vp.solve(random_job(seed)).balances.mass < 0.01


def test_multigrid_converges_where_slivers_are_almost_dependent():
    statistics = vp.solve(random_job(755), linear_solver="multigrid").statistics
    assert statistics["krylov_steps"] < 8 * statistics["newton_steps"]


def test_a_pipe_of_a_thousand_bores_has_long_cells_and_buckingham_s_flow():
    """The ghost penalty once leaked 25% along such cells, unseen by the error bar."""
    pipe = {"shape": "cylinder", "center": (0, 0, 500), "radius": 0.5, "fluid_inside": True}
    case = vp.Case(
        domain={"lower": (-0.55, -0.55, 0), "upper": (0.55, 0.55, 1000)},
        fluid=bingham(1),
        bodies=[pipe],
        boundaries={"z_lower": {"type": "outflow", "pressure": 8000}, "z_upper": "outflow"},
    )
    result, plug = vp.solve(case, needs_fields=False), 0.5
    exact = np.pi * 0.5**4 * 8 / 8 * (1 - 4 / 3 * plug + plug**4 / 3)
    assert abs(result.summary()["flow_rate"] / exact - 1) < result.error_estimate < 0.005
    assert result.statistics["cells"] < 5000


def test_long_cells_do_not_pass_over_a_short_throat():
    """Poiseuille's drop is 12 x 200 in the slit, and 12 x 2 / 0.2^3 more in the throat."""
    slit = {"shape": "box", "lower": (-1, -0.5), "upper": (203, 0.5), "fluid_inside": True}
    jaws = [{"shape": "box", "lower": (130, y), "upper": (132, y + 0.5)} for y in (-0.6, 0.1)]
    case = vp.Case(
        domain={"lower": (0, -0.6), "upper": (202, 0.6)},
        fluid=bingham(0),
        bodies=[slit, *jaws],
        boundaries={"x_lower": {"type": "flow-rate", "value": 1}, "x_upper": "outflow"},
    )
    drop = vp.solve(case, accuracy=0.02).summary()["pressure_drop"]
    assert 5400 < drop < 5400 + 400  # its two ends add about half its width each


def first_cells(case, **keys):
    def stop(report):
        if report.stage.startswith("cutting"):
            raise StopIteration(int(report.stage.split()[1].replace(",", "")))

    with pytest.raises(StopIteration) as stopped:
        vp.solve(case, progress=stop, **keys)
    return stopped.value.value


def test_a_contact_of_still_grains_is_left_to_the_indicator_but_a_throat_is_not():
    def between(shape, gap):
        bodies = [shape | {"center": (0.1, 0.05, z)} for z in (-0.5 - gap / 2, 0.5 + gap / 2)]
        domain = {"lower": (-1.5,) * 3, "upper": (1.5,) * 3, "periodic": ("x", "y", "z")}
        fluid = bingham(0, body_force=(0, 1, 0))
        return first_cells(vp.Case(domain=domain, fluid=fluid, bodies=bodies), section=False)

    grain, rod = {"shape": "sphere", "radius": 0.5}, {"shape": "cylinder", "radius": 0.5}
    assert between(grain, 0.01) < 1.2 * between(grain, 0.5)
    assert between(rod | {"axis": "x"}, 0.05) > 1.5 * between(rod | {"axis": "x"}, 0.5)


def test_a_bed_s_loads_have_a_bar_but_are_not_refined_for():
    grains = disc((0.2, 0.2), 0.25), disc((0.75, 0.75), 0.25)
    case = vp.Case(
        domain={"lower": (0, 0), "upper": (1, 1), "periodic": ("x", "y")},
        fluid=bingham(0, body_force=(1, 0)),
        bodies=[{"name": "bed", "shape": "union", "parts": grains}],
    )
    result = vp.solve(case, accuracy=0.05)
    accuracies = {answer.name: answer.accuracy for answer in answers_of(result)}
    assert accuracies == {"loads": np.inf, "flow_rate": None}
    area = 1 - 2 * np.pi * 0.25**2
    error = result.bodies["bed"].force[0] - area
    assert abs(error) < result.error_bars["bodies.bed.force.0"] < 0.05 * area


def test_the_bar_holds_where_a_sharp_edge_only_halves_the_error_in_each_pass():
    def rod(radius, length):
        return vp.Cylinder(center=(0, 0, 0), radius=radius, length=length)

    plate = rod(2, 0.3) - rod(0.6, 1)
    case = vp.Case(
        domain={"lower": (-1.1, -1.1, -3), "upper": (1.1, 1.1, 10)},
        fluid=vp.PowerLaw(consistency=0.08, flow_index=0.6, density=1),
        bodies=[vp.Body(shape=rod(1, 30) - plate, fluid_inside=True)],
        boundaries={"z_lower": {"value": (0, 0, "2*(1 - x^2 - y^2)")}, "z_upper": "outflow"},
    )
    result = vp.solve(case)
    assert holds(result, result.pressure_drop, 7.7582, 5e-5)  # of dolfinx


def test_a_start_lends_its_grid():
    first, case = vp.solve(vp.cases.cylinder(8)), vp.cases.cylinder(10)
    afresh, led = (vp.solve(case, start=start) for start in (None, first))
    assert first_cells(case) < first_cells(case, start=first) < first.statistics["cells"]
    assert led.statistics["newton_steps"] < 0.75 * afresh.statistics["newton_steps"]
    assert led.drag_coefficient == pytest.approx(afresh.drag_coefficient, rel=led.error_estimate)


def test_the_bar_holds_beside_a_notch_whose_edges_put_kinks_in_the_weight():
    """An off-centre rotor. The force is that of `dolfinx`, good to 0.02%."""
    result = vp.solve(random_job(25737))
    error = np.linalg.norm(result.bodies["rotor"].force - [0.15393, 1.67004])
    assert error < result.error_bars["bodies.rotor.force.0"]
