"""The cut-cell and body-fitted solvers share no discretization, so each checks the other."""

from pathlib import Path

import numpy as np
import pytest
import trimesh

import cutfem_vp as vp
from benchmarks import reference_values as reference
from tests.steady.helpers import disc, in_box

MESHES = Path(__file__).parents[2] / "meshes"


class Casson(vp.Fluid):
    model = "casson-for-agreement"

    viscosity: float
    yield_stress: float

    def apparent_viscosity(self, rate):
        plastic = self.yield_stress * vp.rheology.saturation(rate / 1e-3) / 1e-3
        return (self.viscosity**0.5 + vp.rheology.sqrt(plastic)) ** 2


FLUIDS = [
    vp.Newtonian(viscosity=3),
    vp.PowerLaw(consistency=2, flow_index=0.5),
    vp.Bingham(viscosity=1, yield_stress=50),
    vp.HerschelBulkley(consistency=1, flow_index=0.5, yield_stress=20),
    vp.SouzaMendesDutra(consistency=1, flow_index=1.4, yield_stress=20, zero_shear_viscosity=1e4),
    Casson(viscosity=1, yield_stress=10),
]


def loads(result):
    return np.concatenate([[*body.force, *body.torque] for body in result.bodies.values()])


def assert_agreement(case, tolerance, n_steady, n_dolfinx):
    cut, fitted = loads(vp.solve(case, n=n_steady)), loads(vp.solve(case, "dolfinx", n=n_dolfinx))
    assert cut == pytest.approx(fitted, abs=tolerance * np.abs(fitted).max())


@pytest.mark.parametrize("fluid", FLUIDS, ids=lambda fluid: fluid.model)
def test_every_model_on_the_cylinder(fluid):
    assert_agreement(vp.cases.cylinder().replace(fluid=fluid), 3e-3, 32, 24)


def test_moving_and_turned_bodies_near_a_wall():
    oval = {"shape": "ellipsoid", "center": (0.75, 2), "semi_axes": (0.7, 0.4), "rotate": 35}
    bodies = oval | {"velocity": (0.2, -1)}, disc((2, 3.2), angular_velocity=2)
    assert_agreement(in_box(*bodies, boundaries={}), 3e-3, 24, 20)


def test_each_component_of_the_force_on_the_sphere_cube():
    """Coarse, to be quick: at this resolution dolfinx is 2% high on a sphere."""
    case = vp.cases.sphere_cube(bingham=10)
    side = {"of": "bodies.sphere-cube.force.0", "accuracy": 0.05}  # it is a tenth of the drag
    cut = vp.solve(case.replace(outputs={"side": side}), accuracy=0.02, needs_fields=False)
    fitted = vp.solve(case, "dolfinx", n=10)
    ours, theirs = (each.bodies["sphere-cube"].force for each in (cut, fitted))
    assert ours[2] == pytest.approx(theirs[2], rel=0.03)
    assert ours[:2] == pytest.approx(theirs[:2], rel=0.05)
    assert loads(cut) == pytest.approx(loads(fitted), abs=0.03 * theirs[2])


def in_stream(shapes, mirror):
    return vp.Case(
        domain={"lower": (-2, -2, -3), "upper": (2, 2, 3), "mirror": tuple(mirror)},
        fluid=vp.Bingham(viscosity=1, yield_stress=10, regularization=1e-3),
        bodies=[vp.Body(shape=shape) for shape in shapes],
        boundaries={"default": {"value": (0, 0, 1)}},
        reference={"length": 1},
    )


def test_a_pair_of_spheres():
    pair = (vp.Sphere(center=(x, 0, 0), radius=0.5) for x in (-0.7, 0.7))
    assert_agreement(in_stream(pair, "xyz"), 0.015, 10, 14)


def test_a_concave_stl_body():
    body_fitted_force = 165.99  # from dolfinx at n = 32, which takes minutes
    result = vp.solve(in_stream([vp.Stl(file=MESHES / "dimpled.stl")], "xy"), n=10)
    assert result.bodies["body-1"].force[2] == pytest.approx(body_fitted_force, rel=0.015)


@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_a_faceted_sphere_at_any_scale(scale, tmp_path):
    trimesh.creation.icosphere(subdivisions=4, radius=scale / 2).export(tmp_path / "ball.stl")
    case = vp.Case(
        domain={
            "lower": np.array([-2, -2, -3]) * scale,
            "upper": np.array([2, 2, 3]) * scale,
            "mirror": ("x", "y", "z"),
        },
        fluid=vp.Bingham(viscosity=1, yield_stress=14.91 / scale),
        bodies=[vp.Body(shape=vp.Stl(file=tmp_path / "ball.stl"))],
        boundaries={"default": {"value": (0, 0, 1)}},
    )
    assert vp.solve(case, n=10).drag_coefficient == pytest.approx(
        reference.SPHERE_DRAG[14.91], rel=3e-3
    )
