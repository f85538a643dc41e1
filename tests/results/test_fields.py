import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from cutfem_vp.results.grids import lattices
from cutfem_vp.results.loads import FaceResult
from tests.results.analytic import (
    YIELD_RADIUS,
    YIELD_STRESS,
    plug_in_a_pipe,
    result_of,
    spin,
    spinning_disc,
    stokes_sphere,
    stokes_velocity,
)


def box(dimension=2, periodic=(), **tables):
    domain = vp.Domain(lower=(0,) * dimension, upper=(1,) * dimension, periodic=periodic)
    tables.setdefault("fluid", vp.Bingham(viscosity=2, yield_stress=5, regularization=1e-6))
    return vp.Case(domain=domain, **tables)


@pytest.mark.parametrize(
    ("gradient", "rate", "vorticity", "topology"),
    [
        ([[0, 3], [0, 0]], 3, -3, 0),
        ([[1, 0], [0, -1]], 2, 0, 1),
        ([[0, -1], [1, 0]], 0, 2, -1),
        ([[0, 0, 3], [0, 0, 0], [0, 0, 0]], 3, [0, 3, 0], 0),
        ([[0, 0, 0], [0, 0, -1], [0, 1, 0]], 0, [2, 0, 0], -1),
        ([[-1, 0, 0], [0, -1, 0], [0, 0, 2]], 12**0.5, [0, 0, 0], 1),
    ],
)
def test_shear_extension_and_rotation(gradient, rate, vorticity, topology):
    result = result_of(box(len(gradient)), lambda points: points @ np.transpose(gradient))
    fields = result.sample([0.3] * len(gradient))
    assert fields.strain_rate == approx(rate, abs=1e-8)
    assert fields.vorticity == approx(np.array(vorticity), abs=1e-8)
    assert fields.topology == approx(topology, abs=1e-8)
    stress = 2 * rate + 5 if rate else 0
    assert fields.stress == approx(stress, abs=1e-2 if not rate else 1e-7)
    assert fields.yield_deviation == approx(stress / 5 - 1, abs=1e-2 if not rate else 1e-7)


def test_a_line_runs_from_the_wall_to_the_edge_of_the_box():
    line = spinning_disc().line((0.5, 0), (2, 0), 16)
    radius = line.points[:, 0]
    assert line.velocity[:, 1] == approx(radius * spin(radius), abs=1e-6)
    flowing = radius < YIELD_RADIUS - 0.01
    expected = YIELD_STRESS * (YIELD_RADIUS / radius[flowing]) ** 2
    assert line.stress[flowing] == approx(expected, rel=1e-5)


def test_there_are_no_values_in_a_body_or_outside_the_box():
    fields = spinning_disc().sample([[0.1, 0], [2.5, 0], [np.nan, 0], [1, 0]])
    assert fields.in_fluid.tolist() == [False, False, False, True]
    assert np.isnan(fields.viscosity[:3]).all() and np.isnan(fields.topology[:3]).all()


def test_points_wrap_along_periodic_axes():
    assert plug_in_a_pipe().sample([0, 0, -7.3]).velocity == approx([0, 0, 0.36])


def test_arrays_are_indexed_by_cell():
    fields = stokes_sphere(cells=6).fields()
    assert fields.velocity.shape == (6, 6, 6, 3)
    assert np.all(np.diff(fields.points[:, 0, 0, 0]) > 0)
    assert fields.velocity[0, 1, 2] == approx(stokes_velocity(fields.points[0, 1, 2][None])[0])


def test_bad_requests_name_their_cure():
    result = spinning_disc()
    with pytest.raises(vp.InputError, match="need 2 coordinates"):
        result.sample([[0, 0, 0]])
    with pytest.raises(vp.InputError, match="did you mean 'strain_rate'"):
        result.sample([1, 0])["strainrate"]
    with pytest.raises(vp.InputError, match="did you mean 'disc'"):
        result.traction("disk")


def test_errors_are_means_of_the_worst_component_over_the_speed():
    case = box(exact={"velocity": ["y", 0]}, reference=vp.Reference(speed=2))
    wrong = result_of(
        case, lambda p: np.stack([p[:, 1] + p[:, 0], 0.1 + 0 * p[:, 0]], 1), cells=200
    )
    assert wrong.errors == approx({"l1": 1 / 4, "l2": 3**-0.5 / 2, "linf": 0.9975 / 2}, rel=1e-4)
    assert spinning_disc().errors is None


def test_flow_rate_and_pressure_drop_follow_the_flow_round_a_bend():
    ends = {"x_upper": {"value": [-3, 0]}, "y_upper": "outflow"}
    faces = {
        "x_upper": FaceResult(-3, 7.5),
        "y_upper": FaceResult(3, 2),
        "x_lower": FaceResult(0, 9),
    }
    result = result_of(box(boundaries=ends), np.zeros_like, faces=faces)
    assert (result.flow_rate, result.pressure_drop) == approx((3, 5.5))
    assert spinning_disc().flow_rate is None


def test_a_body_force_is_the_pressure_drop_of_a_periodic_pipe():
    result = plug_in_a_pipe(faces=dict.fromkeys(["z_lower", "z_upper"], FaceResult(0.7, 0)))
    assert (result.flow_rate, result.pressure_drop) == approx((0.7, 4))
    drift = dict.fromkeys(["x_lower", "x_upper"], FaceResult(1e-3, 0))
    assert result_of(vp.cases.taylor_green(), np.zeros_like, faces=drift).flow_rate is None


@pytest.mark.parametrize("scale", [1e-6, 1, 1e3])
def test_the_yielded_ring_around_a_spinning_disc(scale):
    result = spinning_disc(scale, graded=True)
    region, curve = result.yielded_region(delta=0.01), result.yield_surface(delta=0.01)
    radius = scale * YIELD_RADIUS / 1.01**0.5
    assert region.volume == approx(np.pi * (radius**2 - scale**2 / 4), rel=2e-3)
    assert region.fraction == approx(region.volume / scale**2 / (16 - np.pi / 4), rel=1e-3)
    assert region.extent == approx([2 * radius] * 2, rel=1e-2)
    assert np.hypot(*curve.points.T) == approx(radius, rel=1e-3)
    assert curve.areas.sum() == approx(2 * np.pi * radius, rel=3e-3)


def test_a_fluid_at_rest_has_no_yielded_region():
    result = result_of(box(), np.zeros_like)
    assert result.yielded_region().volume == 0 and np.isnan(result.yielded_region().extent).all()
    assert result.yield_surface().pieces() == []


def test_the_plug_in_a_pipe_is_one_surface_across_slabs(monkeypatch, tmp_path):
    import trimesh

    monkeypatch.setattr(lattices, "SLAB_POINTS", 2000)
    result = plug_in_a_pipe(cells=20)
    assert result.yielded_region().volume == approx(np.pi * (1 - 0.4**2), rel=5e-3)
    (plug,) = result.yield_surface(refine=2).pieces()
    assert len(plug.facets) > 3 * len(result.yield_surface().pieces()[0].facets)
    assert np.hypot(*plug.points[:, :2].T) == approx(0.4004, abs=1e-3)
    plug.save(tmp_path / "plug.stl")
    mesh = trimesh.load(tmp_path / "plug.stl")
    assert mesh.area == approx(2 * np.pi * 0.4, rel=1e-2)
    assert np.all(np.sum(mesh.face_normals[:, :2] * mesh.triangles_center[:, :2], axis=1) > 0)


def test_stokes_traction_is_uniform_over_the_sphere():
    wall = stokes_sphere().traction()
    assert wall.traction == approx(np.tile([0, 0, 3.0], (len(wall.points), 1)), abs=1e-4)
    assert wall.force == approx([0, 0, 3 * np.pi], abs=0.02)


def test_the_shear_stress_on_a_vessel_balances_the_body_force():
    wall = plug_in_a_pipe().traction()
    assert wall.shear_stress == approx(2, rel=1e-4)
    assert wall.force[2] == approx(4 * np.pi, rel=2e-3)


def test_interpolation_into_a_dolfinx_space():
    result = spinning_disc()
    from dolfinx import fem, mesh

    square = mesh.create_rectangle(result.comm, [[-2, -2], [2, 2]], [10, 10])
    space = fem.functionspace(square, ("Lagrange", 2, (2,)))
    x, y, _ = space.tabulate_dof_coordinates().T
    turning = spin(np.maximum(np.hypot(x, y), 0.5))  # the disc itself turns rigidly
    values = result.interpolate(space).x.array.reshape(-1, 2)
    assert values == approx(np.stack([-y * turning, x * turning], axis=1), abs=1e-6)
    scalars = fem.functionspace(square, ("DG", 0))
    assert np.isfinite(result.interpolate(scalars, "stress").x.array).all()
    with pytest.raises(vp.InputError, match=r"velocity needs \(2,\)"):
        result.interpolate(scalars)
