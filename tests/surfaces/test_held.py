"""Free surfaces where they stand, against exact flows and the other back end."""

import numpy as np
import pytest

import cutfem_vp as vp
from benchmarks.references.surfaces import AIR, HADAMARD, NEWTONIAN, block, box, bubble, oval_drop


@pytest.mark.parametrize("solver", ["steady", "dolfinx"])
def test_a_bubble_rises_at_hadamards_speed(solver):
    found = vp.solve(bubble(), solver, accuracy=0.005).bodies["bubble"]
    assert found.velocity == pytest.approx([0, 0, HADAMARD], rel=2e-3)
    assert found.volume == pytest.approx(4 * np.pi / 3, rel=1e-4)


def test_a_film_that_is_oblique_to_the_grid_has_nusselts_flow():
    cos, sin = np.cos(np.radians(20)), np.sin(np.radians(20))
    depth = f"({cos} * y - {sin} * x)"
    ends = {"value": [f"{-sin * way} * ({depth} - {depth}^2 / 2)" for way in (cos, sin)]}
    tilt = {"rotate": {"angle": 20, "about": [0, 0]}}
    case = vp.Case(
        domain={"lower": [0, -0.5], "upper": [3, 3]},
        fluid=NEWTONIAN | {"body_force": [0, -1]},
        boundaries={"x_lower": ends, "x_upper": ends},
        bodies=[box([-9, -9], [9, 0]) | tilt, AIR | box([-9, -9], [9, 1]) | tilt],
    )
    mean = vp.solve(case, accuracy=0.005).bodies["air"].velocity
    assert mean == pytest.approx(-sin / 3 * np.array([cos, sin]), rel=1e-3)


@pytest.mark.parametrize("solver", ["steady", "dolfinx"])
def test_tension_gives_laplaces_pressure_and_rounds_a_drop(solver):
    fields = vp.solve(oval_drop(excess=0.002), solver, n=32).sample([[0, 0], [1.0019, 0]])
    assert fields.pressure[0] == pytest.approx(1, rel=1e-3)
    assert fields.velocity[1, 0] == pytest.approx(-0.002, rel=0.03)


def test_a_block_stands_if_its_load_factor_is_over_one():
    assert vp.solve(block(0.3), n=8).at_rest
    assert not vp.solve(block(0.2), n=8).at_rest


def test_projection_refuses_a_gas():
    with pytest.raises(vp.InputError, match="gas"):
        vp.solve(block(end=1, density=1), "projection")
