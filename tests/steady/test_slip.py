"""Walls that slip."""

from math import pi

import numpy as np
import pytest

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.references import ducts, equipment
from cutfem_vp.geometry.quadrature import wall_rule
from tests.steady.helpers import disc, force, in_box

NEWTONIAN = vp.Newtonian(viscosity=1)


@pytest.mark.parametrize(
    ("shape", "area", "tolerance"),
    [
        (vp.Sphere(center=(0.03, 0.01, 0), radius=0.7), 4 * pi * 0.49, 1e-4),
        (vp.Box(lower=(-0.5, -0.25, -0.43), upper=(0.5, 0.31, 0.5)), 4.0216, 2e-3),
        (vp.Box(lower=(-0.5,) * 3, upper=(0.5,) * 3).rotated(33, (1, 2, 3)), 6, 1e-2),
    ],
)
def test_the_area_of_a_wall(shape, area, tolerance):
    """One box has facets between cells and inside them. Edges err at first order, at 8 cells."""
    lower = np.stack(np.meshgrid(*[np.arange(-1, 1, 0.125)] * 3), axis=-1).reshape(-1, 3)
    wall = in_box(shape, domain={"lower": (-1,) * 3, "upper": (1,) * 3}, boundaries={}).walls[0]
    rule = wall_rule(
        lambda points: wall.distance(points) - 1e-6,
        lambda points: wall.distance_and_gradient(points)[1],
        lower,
        np.full_like(lower, 0.125),
        subdivisions=1,
    )
    assert rule.weights.sum() == pytest.approx(area, rel=tolerance)


@pytest.mark.parametrize("section", [True, False])
@pytest.mark.parametrize("yield_stress", [0.5, 1.2])
def test_a_pipe_that_slips(section, yield_stress):
    """Above a yield stress of 1 the paste slides as a plug, which is not at rest."""
    fluid = vp.Bingham(viscosity=1, yield_stress=yield_stress, body_force=(0, 0, 2))
    slip = vp.Slip(yield_stress=0.4, friction=2, index=0.7)
    right = ducts.pipe_flow_rate(2, min(yield_stress, 1)) + pi * (0.6 / 2) ** (1 / 0.7)
    result = vp.solve(ducts.pipe(fluid, slip), section=section)
    assert result.flow_rate == pytest.approx(right, rel=2e-3)
    assert result.at_rest is False


def test_couette_flow_that_slips():
    case, torque = ducts.slipping_couette(10, vp.Slip(yield_stress=5, friction=40))
    assert -vp.solve(case).bodies["inner"].torque[2] == pytest.approx(torque, rel=2e-3)


def test_a_sliding_face_that_slips():
    """Both walls slip at (stress - 1) / 2, and the fluid takes the rest of the speed of 5."""
    wall = {"type": "wall", "slip": {"yield_stress": 1, "friction": 2}}
    case = vp.Case(
        domain={"lower": (0, 0), "upper": (1, 1), "periodic": "x"},
        fluid=NEWTONIAN,
        boundaries={"y_lower": wall, "y_upper": wall | {"value": (5, 0)}},
    )
    result = vp.solve(case, n=8)
    assert result.sample([(0.3, 0), (0.3, 1)]).velocity[:, 0] == pytest.approx([1, 4], rel=1e-3)
    assert result.balances.momentum < 1e-4


def test_a_wall_under_its_threshold_sticks_and_costs_few_more_steps():
    plain, stuck = (
        vp.solve(in_box(disc(slip=slip), fluid=NEWTONIAN), n=24, linear_solver="multigrid")
        for slip in (None, vp.Slip(yield_stress=100))
    )
    assert force(stuck)[1] == pytest.approx(21.97664, rel=5e-4)
    steps = [r.statistics["krylov_steps"] / r.statistics["newton_steps"] for r in (plain, stuck)]
    assert steps[1] <= 2 * steps[0]


def test_a_smooth_sphere_in_a_cell_has_hadamards_flow():
    """Its far field is given on the faces, so its drag is 2 pi viscosity x speed x diameter."""

    def stream(points, _time):
        radii = np.linalg.norm(points, axis=1, keepdims=True)
        return (0, 0, 1) - 0.25 * ((0, 0, 1) / radii + points * points[:, 2:] / radii**3)

    box = {"lower": (-1.5,) * 3, "upper": (1.5,) * 3, "mirror": ("x", "y", "z")}
    body = disc((0, 0, 0), slip=vp.Slip())
    case = in_box(body, domain=box, fluid=NEWTONIAN, boundaries={"default": {"value": stream}})
    assert force(vp.solve(case, n=16))[2] == pytest.approx(2 * pi, rel=5e-3)


def test_a_sphere_that_slips_in_a_paste():
    result = vp.solve(equipment.slipping_sphere())
    assert force(result)[2] == pytest.approx(-reference.SLIPPING_DRAG["sphere"], rel=2e-3)


def test_a_surface_file_slips_on_a_grid_of_several_levels():
    result = vp.solve(equipment.slipping_part(), accuracy=0.02)
    assert force(result)[2] == pytest.approx(-reference.SLIPPING_DRAG["part"], rel=5e-3)


@pytest.mark.parametrize(("part", "is_whole"), [(0.99, True), (1.01, False)])
def test_a_square_duct_slips_everywhere_up_to_its_threshold(part, is_whole):
    slip = vp.Slip(yield_stress=part * reference.SQUARE_DUCT_SLIP[0], friction=1)
    result = vp.solve(ducts.square_duct(NEWTONIAN.replace(body_force=(0, 0, 1)), slip), n=64)
    assert (result.sample((1, 1, 0.2)).velocity[2] > 1e-3) == is_whole


def test_a_duct_that_sticks_only_in_its_corners_has_that_in_its_estimate():
    slip = vp.Slip(yield_stress=1.01 * reference.SQUARE_DUCT_SLIP[0], friction=1)
    case = ducts.square_duct(NEWTONIAN.replace(body_force=(0, 0, 1)), slip)
    result = vp.solve(case)
    assert result.flow_rate == pytest.approx(
        1.09448, rel=result.error_estimate + 1e-4
    )  # by dolfinx


def test_the_estimate_falls_on_a_body_that_slips():
    """A smooth flow, which a few passes resolve."""
    body = disc((1.3, 3), slip={"yield_stress": 2, "friction": 5})
    assert vp.solve(in_box(body, fluid=NEWTONIAN), accuracy=1e-3).statistics["passes"] <= 5
