"""Flows in and around the shapes of drawings and files, against exact answers."""

import numpy as np
import pytest

import cutfem_vp as vp
from benchmarks import reference_values as reference
from tests.library.drawings import ball, write_image, write_step

WATER = vp.Newtonian(viscosity=1)
SOLVERS = ["steady", "dolfinx"]


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_cone_carries_radial_flow(solver):
    cone = vp.Cone(start=(0, 0, 2), end=(0, 0, 10), radii=(0.4, 2))
    case = vp.Case(
        domain=vp.Domain(lower=(-2, -2, 2), upper=(2, 2, 10)),
        fluid=WATER,
        bodies=[vp.Body(shape=cone, fluid_inside=True)],
        boundaries={"z_lower": {"type": "flow-rate", "value": 1}, "z_upper": "outflow"},
        outputs={"near": {"value": "w", "at": (0, 0, 5)}},
    )
    cosine = 5 / np.hypot(5, 1)
    # The creeping flow from a cone's apex, on the axis.
    exact = 3 * (1 + cosine) / (2 * np.pi * 5**2 * (1 + 2 * cosine) * (1 - cosine))
    assert vp.solve(case, solver, n=24).outputs["near"] == pytest.approx(exact, rel=3e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_bend_carries_the_flow_between_two_circles(solver):
    bend = vp.Tube(path=[(2, 0), (2, 2), (0, 2)], radius=0.5, bend_radius=2)
    case = vp.Case(
        domain=vp.Domain(lower=(0, 0), upper=(3, 3)),
        fluid=WATER,
        bodies=[vp.Body(shape=bend, fluid_inside=True)],
        boundaries={"y_lower": {"type": "flow-rate", "value": 1}, "x_lower": "outflow"},
        outputs={"middle": {"value": "speed", "at": (2**0.5, 2**0.5)}},
    )
    # Dean's flow: the speed goes as r ln r + A r + B / r, which vanishes on both walls.
    walls, r = np.array([1.5, 2.5]), np.linspace(1.5, 2.5, 2001)
    a, b = np.linalg.solve(np.column_stack([walls, 1 / walls]), -walls * np.log(walls))
    speeds = r * np.log(r) + a * r + b / r
    exact = speeds[1000] / np.trapezoid(speeds, r)
    assert vp.solve(case, solver, n=24).outputs["middle"] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    ("solver", "grid"), [("steady", {"accuracy": 1e-3}), ("dolfinx", {"n": 8})]
)
def test_a_step_pipe_carries_poiseuille_flow(solver, grid, tmp_path):
    file = write_step(tmp_path / "pipe.step", lambda occ: occ.addCylinder(0, 0, 0, 0, 0, 20, 10))
    case = vp.Case(
        domain=vp.Domain(
            lower="[-10, -10, 0] mm", upper="[10, 10, 20] mm", periodic="z", mirror=("x", "y")
        ),
        fluid=vp.Newtonian(viscosity=1, body_force=(0, 0, 8)),
        bodies=[{"shape": "step", "file": file, "fluid_inside": True}],
    )
    assert vp.solve(case, solver, **grid).flow_rate == pytest.approx(np.pi * 0.01**4, rel=1e-3)


def test_an_image_of_a_cubic_array_has_its_permeability(tmp_path):
    exact, count = vp.cases.sphere_array(0.216), 32
    radius = exact.bodies[0].shape.radius
    file = write_image(tmp_path / "array.npy", ball(count, [count / 2] * 3, count * radius))
    result = vp.solve(exact.replace(bodies=[vp.Voxels(file=file, voxel_size=1 / count)]), n=16)
    drag = 1 / (6 * np.pi * radius * result.flow_rate)
    assert drag == pytest.approx(reference.SPHERE_ARRAY[0.216], rel=0.02)


def test_a_pointed_cone_has_one_drag_in_both_solvers():
    cone = vp.Cone(start=(0, 0, -0.5), end=(0, 0, 0.7), radii=(0.5, 0))
    tube = vp.Body(shape=vp.Cylinder(center=(0, 0, 0), radius=2), fluid_inside=True)
    box = vp.Domain(lower=(-2, -2, -2), upper=(2, 2, 2))
    case = vp.Case(
        domain=box, fluid=WATER, bodies=[vp.Body(name="cone", shape=cone, velocity=(0, 0, 1)), tube]
    )
    cut, fitted = (vp.solve(case, solver, accuracy=3e-3).bodies for solver in SOLVERS)
    assert cut["cone"].force == pytest.approx(fitted["cone"].force, rel=6e-3)
