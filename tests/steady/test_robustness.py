"""Nothing may depend on luck: placements, units, symmetry, ranks and extreme fluids."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cutfem_vp as vp
from benchmarks import reference_values as reference
from tests.steady.helpers import bingham, disc, force, in_box
from tests.steady.ranks import answers

CELL = 1 / 16
OFFSETS = st.sampled_from([0, 1e-14, -1e-14, 1e-8, CELL / 2]) | st.floats(-CELL, CELL)


@given(OFFSETS, OFFSETS, st.booleans())
def test_a_cylinder_anywhere_on_the_grid(dx, dy, graded):
    result = vp.solve(in_box(disc((2 + dx, 3 + dy))), n=16, graded=graded)
    assert result.drag_coefficient == pytest.approx(reference.CYLINDER_DRAG[10], rel=1.5e-3)


@settings(max_examples=10)
@given(st.sampled_from([0, 45, 90, 1e-7]) | st.floats(0, 90), OFFSETS)
def test_a_square_turned_with_its_stream(angle, offset):
    """Its envelope is clear of the box, so the drag is the same in every direction."""
    turn = np.radians(angle)
    square = {"shape": "box", "lower": (2.5, 2.5), "upper": (3.5, 3.5)}
    case = in_box(
        square | {"rotate": angle, "translate": (offset, 0)},
        domain={"lower": (0, 0), "upper": (6, 6)},
        fluid=bingham(50),
        boundaries={"default": {"value": (-np.sin(turn), np.cos(turn))}},
    )
    assert vp.solve(case, n=16).drag_coefficient == pytest.approx(
        reference.SQUARE_DRAG[50], rel=0.01
    )


@pytest.mark.parametrize("hole", [disc(radius=0.25), disc((2.1, 3), 0.01)], ids=["wide", "tiny"])
def test_a_moving_body_with_a_sealed_pocket(hole):
    body = {"shape": "difference", "parts": [disc(), hole], "velocity": (0, -1)}
    result = vp.solve(in_box(body, boundaries={}), n=24)
    assert force(result)[1] == pytest.approx(reference.CYLINDER_DRAG[10], rel=1e-3)


def test_overlapping_bodies_share_the_force_on_their_union():
    parts = disc((1.5, 3)), disc((2.4, 3))
    two, one = (
        vp.solve(in_box(*parts), n=24),
        vp.solve(in_box({"shape": "union", "parts": parts}), n=24),
    )
    assert force(two, 0) + force(two, 1) == pytest.approx(force(one), abs=2e-3 * force(one)[1])


def test_a_spinning_body_across_periodic_planes():
    def solve(center):
        domain = {"lower": (0, 0), "upper": (2, 2), "periodic": ("x", "y")}
        body = disc(center, angular_velocity=1)
        return vp.solve(
            in_box(body, domain=domain, fluid=bingham(body_force=(30, 0)), boundaries={}), n=24
        )

    middle, corner = solve((1, 1)), solve((0.1, 0.2))
    assert force(corner) == pytest.approx([30 * (4 - np.pi / 4), 0], abs=0.02)
    assert corner.flow_rate == pytest.approx(middle.flow_rate, rel=3e-3)
    assert corner.bodies["body-1"].torque == pytest.approx(middle.bodies["body-1"].torque, rel=3e-3)


def test_a_body_across_a_slip_face_feels_half_the_drag():
    boundaries = {"default": {"value": (0, 1)}, "x_lower": "slip"}
    case = in_box(disc(), domain={"lower": (2, 0), "upper": (4, 6)}, boundaries=boundaries)
    assert 2 * force(vp.solve(case, n=24))[1] == pytest.approx(
        reference.CYLINDER_DRAG[10], rel=1e-3
    )


def test_a_bead_in_si_units_is_its_scaled_twin():
    def solve(length, speed, consistency):
        stress = consistency * (speed / length) ** 0.5
        fluid = vp.HerschelBulkley(
            consistency=consistency, flow_index=0.5, yield_stress=30 * stress
        )
        case = in_box(
            disc((2 * length, 3 * length), length / 2, velocity=(0, -speed)),
            domain={"lower": (0, 0), "upper": (4 * length, 6 * length)},
            fluid=fluid,
            boundaries={},
        )
        return vp.solve(case, n=12)

    twin, bead = solve(1, 1, 1), solve(2e-3, 1e-4, 7.3)
    assert bead.drag_coefficient == pytest.approx(twin.drag_coefficient, rel=1e-6)
    assert bead.statistics == twin.statistics


@pytest.mark.parametrize("index", [0.2, 1.8])
@pytest.mark.parametrize("number", [0, 1e4])
def test_extreme_fluids_converge_from_rest(number, index):
    fluid = vp.HerschelBulkley(
        consistency=1, flow_index=index, yield_stress=number, regularization=1e-6
    )
    result = vp.solve(vp.cases.cylinder().replace(fluid=fluid), n=24)
    assert result.statistics["newton_steps"] < 35
    if number:  # just above the plastic limit
        assert 11.94 < result.drag_coefficient / number < 12.6


@pytest.mark.parametrize(("case", "n"), [(vp.cases.cylinder(10), 16), (vp.cases.sphere(10), 6)])
def test_mirrored_and_whole_domains_agree(case, n):
    mirrored, whole = (
        vp.solve(case, n=n),
        vp.solve(case.replace(domain=case.domain.replace(mirror=())), n=n),
    )
    assert whole.unknowns > 3 * mirrored.unknowns
    assert force(mirrored) == pytest.approx(force(whole), abs=5e-4 * force(whole)[-1])
    points = (case.lower + case.upper) / 2 - [[0.45, 0.4, 0.35][: case.dimension]]
    assert mirrored.flow.sample(points).velocity == pytest.approx(
        whole.flow.sample(points).velocity, abs=0.01
    )


def test_the_default_tolerance_waits_for_an_eddy_to_spin_up():
    line = np.column_stack([np.full(201, 0.5), np.linspace(0, 1, 201)])
    result = vp.solve(vp.cases.cavity(1000).replace(time=None), "steady", n=48)
    least = result.flow.sample(line).velocity[:, 0].min()
    # The grid's own error is 0.49%; a residual of 1e-4 can add 0.2%.
    assert least == pytest.approx(reference.CAVITY_LEAST_VELOCITY, rel=5.5e-3)


@pytest.mark.parametrize(("ranks", "cases"), [(2, 4), (3, 2), (4, 2)])
def test_any_number_of_ranks_gives_the_same_answer(mpiexec, ranks, cases):
    serial = list(answers(cases))  # first, so that the kernels are compiled once
    run = mpiexec(ranks, ["-m", "tests.steady.ranks", cases], cwd=Path(__file__).parents[2])
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == pytest.approx(serial, rel=1e-5, abs=1e-5)
