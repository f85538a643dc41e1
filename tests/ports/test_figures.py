"""Residence times, and the figures that equipment is rated by, against exact ones."""

import numpy as np
import pytest
from scipy.optimize import brentq

import cutfem_vp as vp

WATER = vp.Newtonian(viscosity=1)


def fed(shape, inlet, outlet, fluid=WATER):
    ports = [
        {"name": "in", "at": inlet, "type": "flow-rate", "value": 2},
        {"name": "out", "at": outlet, "type": "outflow"},
    ]
    return vp.Case(fluid=fluid, bodies=[vp.Body(shape=shape, fluid_inside=True)], ports=ports)


@pytest.mark.parametrize("radii", [(1, 0.5), (0.5, 1)])
def test_the_mean_residence_time_in_a_cone_is_its_volume_over_its_flow_rate(radii, tmp_path):
    cone = vp.Cone(start=(0, 0, 0), end=(0, 0, 3), radii=radii)
    lines = vp.solve(fed(cone, (0, 0, 0), (0, 0, 3))).pathlines(count=30)
    assert set(lines.exits) == {"out"}
    assert lines.mean_residence_time == pytest.approx(np.pi * 1.75 / 2, rel=0.01)
    assert lines.histogram()[0].sum() == pytest.approx(0.99, abs=0.01)
    vp.plot.histogram(lines).save(tmp_path / "times.png")


def test_a_slit_is_as_long_as_it_seems_and_its_particles_keep_their_stress():
    result = vp.solve(
        fed(vp.Box(lower=(0, -1), upper=(4, 1)), (0, 0), (4, 0), WATER.replace(density=2))
    )
    exact = {"loss_coefficient": 12, "equivalent_length": 4}
    assert result.engineering == pytest.approx(exact, rel=5e-3)
    assert "equivalent length" in result.table()
    lines = result.pathlines([(1, 0.5), (0, 0)], time=2.5)
    assert lines.exits == [None, None]
    assert lines.points[0][-1] == pytest.approx([1 + 2.5 * 1.125, 0.5], abs=5e-3)
    assert lines.greatest_stress[0] == pytest.approx(1.5, rel=0.02)
    with pytest.raises(vp.InputError, match="is not in the fluid"):
        result.pathlines([(1, 2)])
    with pytest.raises(vp.InputError, match="count: should be at least 1"):
        result.pathlines(count=0)


def test_a_stack_of_plates_has_the_permeability_and_the_residence_time_of_its_slits():
    case = vp.Case(
        domain={"lower": (0, 0), "upper": (1, 2), "periodic": ("x", "y")},
        fluid=WATER.replace(body_force=(-3, 0)),
        bodies=[vp.Box(lower=(0, 0.5), upper=(1, 1.5))],
    )
    result = vp.solve(case)
    assert result.engineering == pytest.approx({"permeability": 1 / 24}, rel=5e-3)
    lines = result.pathlines(count=30)
    assert set(lines.exits) == {"x_lower"}
    assert lines.mean_residence_time == pytest.approx(4, rel=0.01)


def test_a_cylinder_that_turns_in_a_bingham_fluid(tmp_path):
    """Its cavern reaches the radius R at which the spin is (R^2 - 1) / 2 - ln R."""
    rotor = vp.Body(shape=vp.Sphere(center=(0, 0), radius=1), angular_velocity=1)
    cup = vp.Body(shape=vp.Sphere(center=(0, 0), radius=3), fluid_inside=True)
    fluid = vp.Bingham(yield_stress=1, viscosity=1, density=2)
    result = vp.solve(vp.Case(fluid=fluid, bodies=[rotor, cup]))
    reach = brentq(lambda r: (r**2 - 1) / 2 - np.log(r) - 1, 1, 3)
    exact = {
        "power_number": 2 * np.pi * reach**2 * (2 * np.pi) ** 3 / 2 / 2**4,
        "cavern_width": 2 * reach,
        "dead_volume": np.pi * (9 - reach**2),
    }
    result.save(tmp_path / "cup.vtkhdf")
    summary = vp.load_result(tmp_path / "cup.vtkhdf").summary()
    for name, value in exact.items():
        bar = summary["error_bars"][f"engineering.{name}"]
        assert abs(summary["engineering"][name] - value) < bar < 0.1 * value


@pytest.mark.parametrize("angle", [0, 45])
def test_the_stream_function_counts_what_the_ports_let_in(angle):
    along = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    slit = vp.Box(lower=(-2, -1), upper=(2, 1), rotate=angle)
    result = vp.solve(fed(slit, -2 * along, 2 * along), n=16)
    x, y = np.meshgrid([-1.999, 0, 1.999], [-0.9, 0, 0.5])
    psi = result.stream_function(x[..., None] * along + y[..., None] * along[::-1] * (-1, 1))
    exact = 1.5 * y - y**3 / 2 + 1
    assert psi - 2 * round(psi[0, 0] / 2) == pytest.approx(exact, abs=5e-3)  # zero on a wall


def test_about_an_axis_it_is_the_flow_within_the_radius():
    pipe = vp.Cylinder(center=(0, 0, 0), radius=1, length=2)
    result = vp.solve(fed(pipe, (0, 0, 1), (0, 0, -1)), n=16)
    psi = result.stream_function([(0.5, 0, 0.999), (0, 0.5, -0.999)])
    assert 2 * np.pi * psi == pytest.approx(-2 * (2 * 0.5**2 - 0.5**4), rel=5e-3)


@pytest.mark.parametrize(("force", "pressure"), [(2, 1), (-3, 0)])
def test_a_body_force_between_open_faces_counts_in_the_permeability(force, pressure):
    case = vp.Case(
        domain={"lower": (0, 0), "upper": (1, 2), "periodic": "y"},
        fluid=WATER.replace(body_force=(force, 0)),
        bodies=[vp.Box(lower=(0, 0.5), upper=(1, 1.5))],
        boundaries={"x_lower": {"type": "outflow", "pressure": pressure}, "x_upper": "outflow"},
    )
    assert vp.solve(case, n=8).engineering == pytest.approx({"permeability": 1 / 24}, rel=5e-3)


def test_particles_are_followed_as_a_paddle_turns():
    """The vessel turns with it, so the fluid is rigid, and the paddle never meets a particle."""
    paddle = vp.Body(shape=vp.Ellipsoid(center=(0, 0), semi_axes=(1, 0.4)), angular_velocity=1)
    cup = vp.Body(shape=vp.Sphere(center=(0, 0), radius=2), fluid_inside=True, angular_velocity=1)
    case = vp.Case(fluid=WATER, bodies=[paddle, cup])
    lines = vp.solve(case, n=6).pathlines([(0, 0.6)], time=2)
    assert lines.points[0][-1] == pytest.approx([-0.6 * np.sin(2), 0.6 * np.cos(2)], abs=2e-3)
    tank = vp.Body(shape=vp.Box(lower=(-2, -2), upper=(2, 2)), fluid_inside=True)
    with pytest.raises(vp.InputError, match="changes its place"):
        vp.solve(case.replace(bodies=[paddle, tank]), n=6).pathlines([(0, 0.6)], time=2)
