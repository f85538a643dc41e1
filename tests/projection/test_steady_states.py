"""Marches to a steady state, against exact solutions and reference values."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.validation.problems import centers, order, solve
from cutfem_vp.results.measures.integrals import velocity_errors


@pytest.mark.parametrize("z0", [0, 0.1, 0.2, 0.5])
def test_poiseuille_is_within_the_papers_errors(z0):
    for n in 16, 32:
        result = solve(vp.cases.poiseuille(z0), n)
        whole = np.array(list(result.errors.values()))
        assert np.all(whole <= 1.05 * np.array(reference.PAPER_POISEUILLE_ERRORS[z0][n]))
        if z0:
            yielded = velocity_errors(result, where=lambda points: np.abs(points[:, 1]) > z0)
            paper = np.array(reference.PAPER_POISEUILLE_YIELDED_ERRORS[z0][n])
            assert np.all(list(yielded.values()) <= 1.05 * paper)


def test_bingham_pipe_converges():
    case, cells = vp.cases.pipe(), [12, 24, 48]
    results = [solve(case, n) for n in cells]
    assert order(cells, [each.errors["l1"] for each in results]) > 1.7
    assert results[-1].flow_rate == pytest.approx(case.exact.flow_rate(case), rel=3e-3)


@pytest.mark.parametrize("bingham", [0, 1])
def test_couette_converges(bingham):
    case, cells = vp.cases.couette(bingham), [12, 24, 48]
    results = [solve(case, n) for n in cells]
    assert order(cells, [each.errors["l1"] for each in results]) > 1.7
    inner, outer = (results[-1].bodies[name].torque[2] for name in ("inner", "outer"))
    assert [inner, -outer] == pytest.approx([case.exact.torque(case)] * 2, rel=3e-3)


@pytest.mark.parametrize(("bingham", "tolerance", "steps"), [(0, 2e-3, 60), (10, 5e-3, 250)])
def test_cylinder_drag(bingham, tolerance, steps):
    result = solve(vp.cases.cylinder(bingham), 24)
    assert result.drag_coefficient == pytest.approx(reference.CYLINDER_DRAG[bingham], rel=tolerance)
    assert result.statistics["steps"] < steps


def test_sphere_drag():
    result = solve(vp.cases.sphere(8.047), 12)
    assert result.drag_coefficient == pytest.approx(reference.SPHERE_DRAG[8.047], rel=0.03)


@pytest.mark.parametrize("center", [(0.5, 0.5), (0, 0), (0.97, 0.3)])
def test_array_of_cylinders_wherever_the_periodic_planes_cut_it(center):
    case = vp.cases.cylinder_array(0.3)
    body = case.bodies[0].replace(shape=case.bodies[0].shape.replace(center=center))
    result = solve(case.replace(bodies=[body], domain=case.domain.replace(mirror=())), 24)
    assert 1 / result.flow_rate == pytest.approx(reference.CYLINDER_ARRAY[0.3], rel=0.01)
    assert result.bodies["cylinder"].force == pytest.approx([0, 0.7], abs=2e-3)


OFFSETS = st.sampled_from([0.0, 1e-14, -1e-14, 1e-9, 1e-5, 1 / 32]) | st.floats(0, 1 / 16)


@settings(max_examples=12)
@given(OFFSETS, OFFSETS)
def test_drag_does_not_depend_on_luck(x, y):
    case = vp.cases.cylinder(0)
    body = case.bodies[0].replace(shape=vp.Sphere(center=(2 + x, 3 + y), radius=0.5))
    result = solve(case.replace(bodies=[body], domain=case.domain.replace(mirror=())), 16)
    assert result.drag_coefficient == pytest.approx(reference.CYLINDER_DRAG[0], rel=0.01)


@pytest.mark.parametrize("excess", [0, 1e-14, -1e-14, -1e-8, 1e-8, -1e-3])
def test_square_whose_sides_lie_on_or_beside_grid_lines(excess):
    case = vp.cases.square(0)
    shape = vp.Box(lower=[2.5 - excess] * 2, upper=[3.5 + excess] * 2)
    result = solve(case.replace(bodies=[vp.Body(shape=shape)], reference={"length": 1}), 16)
    # One plane to a cell cuts off a corner that lies inside it: here by up to half a cell.
    tolerance = 0.02 if excess > -1e-12 else 0.04
    assert result.drag_coefficient == pytest.approx(reference.SQUARE_DRAG[0], rel=tolerance)


def test_mirrored_and_whole_domains_agree():
    case = vp.cases.cylinder(1, regularization=0.1)
    part, whole = (solve(case, 8, mirror=m, steady_tolerance=1e-8) for m in (True, False))
    assert part.unknowns < whole.unknowns / 3
    assert part.drag_coefficient == pytest.approx(whole.drag_coefficient, rel=1e-6)
    points = case.samples()[:50]
    for name in "velocity", "pressure":
        found, expected = (getattr(each.flow.sample(points), name) for each in (part, whole))
        assert found == pytest.approx(expected, abs=1e-3, nan_ok=True)


def test_any_units_give_the_same_steps_and_answer():
    def in_units(length, speed, viscosity):
        return vp.Case(
            domain=vp.Domain(lower=(0, 0), upper=(4 * length, 6 * length), mirror=["x"]),
            fluid=vp.Bingham(
                viscosity=viscosity,
                yield_stress=viscosity * speed / length,
                density=viscosity / (speed * length),
            ),
            bodies=[vp.Body(shape=vp.Sphere(center=(2 * length, 3 * length), radius=length / 2))],
            boundaries={"default": {"value": (0, speed)}},
        )

    scaled, tiny = solve(in_units(1, 1, 1), 8), solve(in_units(2e-9, 1e-7, 3e8), 8)
    assert tiny.drag_coefficient == pytest.approx(scaled.drag_coefficient, rel=1e-4)
    assert tiny.statistics["steps"] == pytest.approx(scaled.statistics["steps"], rel=0.15)


def test_a_moving_body_feels_the_drag_of_the_opposite_stream():
    case = vp.cases.cylinder(1, regularization=0.1)
    moving = case.replace(bodies=[case.bodies[0].replace(velocity=(0, -1))], boundaries={})
    expected = solve(case, 8).drag_coefficient
    assert solve(moving, 8).drag_coefficient == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "inlet",
    [{"value": ("1 - y^2", 0)}, {"type": "outflow", "pressure": 23}],
    ids=["inflow", "open"],
)
def test_half_a_channel_with_an_outflow_and_a_slip_face(inlet):
    case = vp.Case(
        domain=vp.Domain(lower=(0, 0), upper=(10, 1)),
        fluid=vp.Newtonian(viscosity=1, density=2),
        boundaries={
            "x_lower": inlet,
            "x_upper": {"type": "outflow", "pressure": 3},
            "y_lower": "slip",
        },
        reference=vp.Reference(speed=1),
        exact={"velocity": ("1 - y^2", 0)},
    )
    result = solve(case, 9)
    assert result.errors["linf"] < 2e-3
    assert [result.flow_rate, result.pressure_drop] == pytest.approx([2 / 3, 20], rel=3e-3)
    assert result.faces["x_upper"].pressure == pytest.approx(3)


def test_a_sealed_pocket_changes_nothing_outside_it():
    case = vp.cases.cylinder(0)
    ring = case.bodies[0].shape - vp.Sphere(center=(2, 3), radius=0.25)
    hollow = solve(case.replace(bodies=[vp.Body(shape=ring)], reference={"length": 1}), 16)
    assert hollow.drag_coefficient == pytest.approx(solve(case, 16).drag_coefficient, rel=1e-4)
    assert hollow.flow.sample(np.array([[2.1, 3.0]])).velocity == pytest.approx(0, abs=1e-5)


def test_two_bodies_share_their_load_whether_or_not_they_touch():
    def forces(gap):
        discs = [vp.Sphere(center=(2, 3 + side * (1 + gap) / 2), radius=0.5) for side in (-1, 1)]
        case = vp.cases.cylinder(0).replace(bodies=[vp.Body(shape=disc) for disc in discs])
        return [body.force[1] for body in solve(case, 12, mirror=False).bodies.values()]

    first, second = forces(0.0)
    assert first == pytest.approx(second, rel=1e-3)
    assert sum(forces(0.01)) == pytest.approx(first + second, rel=0.01)


@pytest.mark.parametrize(
    "fluid",
    [
        vp.PowerLaw(consistency=1, flow_index=0.4, body_force=(2, 0)),
        vp.PowerLaw(consistency=1, flow_index=1.7, body_force=(2, 0)),
        vp.HerschelBulkley(consistency=1, flow_index=0.6, yield_stress=0.5, body_force=(2, 0)),
    ],
)
def test_other_models_in_a_channel(fluid):
    assert solve(vp.cases.poiseuille().replace(fluid=fluid), 32).errors["linf"] < 6e-3


def test_sampling_is_accurate_up_to_the_walls_and_undefined_beyond():
    case = vp.cases.couette(0)
    result = solve(case, 32)
    points = np.concatenate([case.samples(), centers(result)])
    sample, wet = result.flow.sample(points), case.distance(points) > 0
    assert np.array_equal(np.isfinite(sample.pressure), wet)
    assert sample.velocity[wet] == pytest.approx(
        case.exact.velocity_at(case, points[wet], 0), abs=0.015
    )
    vorticity = sample.gradient[wet, 1, 0] - sample.gradient[wet, 0, 1]
    assert np.abs(vorticity + 4 / 3).mean() < 0.02
    assert result.flow.sample(np.zeros((0, 2))).gradient.shape == (0, 2, 2)


def test_a_march_that_is_cut_short_says_so():
    with pytest.raises(vp.NotConvergedError, match="max_iterations"):
        solve(vp.cases.cylinder(10), 8, max_iterations=5)
