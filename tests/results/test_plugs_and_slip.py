"""A flow's own stress, and the slip on its walls, from flows that are known in closed form."""

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from cutfem_vp.cases.planes import Plane
from cutfem_vp.results.plugs import RigidPlugs
from tests.results.analytic import refine, result_of


def exact_pipe():
    """Radius 1 and plug radius 0.4, from a regularized flow whose stress is 2 r."""
    case = vp.Case(
        domain={"lower": (-1.1, -1.1, 0), "upper": (1.1, 1.1, 1), "periodic": "z"},
        fluid=vp.Bingham(viscosity=1, yield_stress=0.8, regularization=0, body_force=(0, 0, 4)),
        bodies=[vp.Body(shape=vp.Cylinder(center=(0, 0, 0), radius=1), fluid_inside=True)],
    )
    soft = case.replace(fluid=case.fluid.replace(regularization=1e-3), exact={"solution": "pipe"})
    result = result_of(case, lambda points: soft.exact.velocity_at(soft, points, 0), cells=48)
    refine(result, case.distance, 0, Plane("axisymmetric", 2, np.array([0, 0, 0.5])))
    result.flow = RigidPlugs(result.flow, soft.fluid, 0.8)
    return result


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_rigid_plug_bears_a_stress(is_stored, tmp_path):
    result = exact_pipe()
    if is_stored:
        result.save(tmp_path / "a.vtkhdf")
        result = vp.load_result(tmp_path / "a.vtkhdf")
    radii = np.array([0.1, 0.25, 0.39, 0.45, 0.9])
    fields = result.sample(np.outer(radii, (-0.6, 0.8, 0)))
    assert fields.stress == approx(2 * radii, rel=0.01)
    assert fields.stress_tensor[:, 2, :2] == approx(np.outer(radii, (1.2, -1.6)), rel=0.01)
    assert fields.strain_rate[:3].tolist() == [0, 0, 0]
    assert fields.strain_rate[3:] == approx(2 * radii[3:] - 0.8, rel=0.01)
    assert fields.viscosity[0] == np.inf
    assert result.yielded_region().fraction == approx(1 - 0.4**2, abs=0.005)
    assert "the exact law" in result.table()


def test_slip_is_reported_where_the_fluid_slides(tmp_path):
    """It slides at 4 x (1 - x) on the floor's first half, and all round a disc that turns."""
    law = vp.Slip(yield_stress=1, friction=1)
    disc = vp.Body(name="disc", shape=vp.Sphere(center=(1, 2), radius=0.5), angular_velocity=3)
    case = vp.Case(
        domain={"lower": (0, 0), "upper": (2, 3)},
        fluid=vp.Newtonian(viscosity=1),
        bodies=[disc.replace(slip=law)],
        boundaries={"y_lower": {"slip": law}},
    )

    def velocity(points):
        x, y = points.T
        floor = np.maximum(4 * x * (1 - x), 0)[:, None] * (1, 0)
        return np.where(y[:, None] < 1, floor, np.column_stack([2 - y, x - 1]))

    result = result_of(case, velocity)
    floor = result.traction("y_lower")
    assert np.array_equal(floor.sticks, floor.points[:, 0] > 1)
    assert result.traction("disc").slip_speed == approx(1, rel=1e-4)
    assert result.traction("y_upper").sticks.all()
    result.save(tmp_path / "a.vtkhdf")
    summary = vp.load_result(tmp_path / "a.vtkhdf").summary()
    assert summary["slip"] == {
        "disc": approx({"greatest_speed": 1, "mean_speed": 1, "stuck_fraction": 0}, rel=1e-4),
        "y_lower": approx({"greatest_speed": 1, "mean_speed": 1 / 3, "stuck_fraction": 0.5}, 1e-4),
    }
    assert result.table().splitlines()[-1].split() == ["y_lower", "1", "0.3333", "on", "50.0%"]
