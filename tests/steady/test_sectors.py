"""Rotors that are solved in one half of their vessel: against exact flows and the whole."""

import numpy as np
import pytest

import cutfem_vp as vp
from cutfem_vp.cases.sectors import find_half_turn
from cutfem_vp.results.summary import form

MUD = vp.Bingham(viscosity=1, yield_stress=2)
OIL = vp.Newtonian(viscosity=1)
BLADE = vp.Box(lower=(-0.5, -0.08), upper=(0.5, 0.08))
CUP = vp.Body(name="cup", shape=vp.Sphere(center=(0, 0), radius=1), fluid_inside=True)


def mixer(shape=BLADE, others=(CUP,), fluid=OIL, drive=None, half=(1.1, 1.1), **tables):
    rotor = vp.Body(name="rotor", shape=shape, **drive or {"angular_velocity": 1})
    domain = {"lower": -np.array(half), "upper": half}
    return vp.Case(domain=domain, fluid=fluid, bodies=[rotor, *others], **tables)


def baffles(*angles):
    baffle = vp.Box(lower=(0.7, -0.06), upper=(1.05, 0.1))
    return [vp.Body(shape=baffle.rotated(angle, about=(0, 0))) for angle in angles]


def test_couette_flow_is_exact_in_both_halves():
    outputs = {"below": {"value": "u", "at": (0, -0.7)}}
    result = vp.solve(mixer(vp.Sphere(center=(0, 0), radius=0.5), outputs=outputs), accuracy=1e-3)
    assert form(result.summary()) == "planar, one half, which repeats about z"
    assert result.bodies["rotor"].torque[2] == pytest.approx(-4 * np.pi / 3, rel=1e-3)
    assert result.dissipation == pytest.approx(4 * np.pi / 3, rel=1e-3)
    assert result.outputs["below"] == pytest.approx((1 / 0.7 - 0.7) / 3, rel=1e-3)
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    arms = np.column_stack([np.cos(angles), np.sin(angles)])
    exact = (1 / 0.8 - 0.8) / 3 * arms @ [[0, 1], [-1, 0]]
    assert result.flow.sample(0.8 * arms).velocity == pytest.approx(exact, abs=1e-3)


JOBS = {
    "in the rotor's frame": mixer(BLADE.rotated(20), fluid=MUD.replace(density=30)),
    "baffles on the seam": mixer(BLADE.rotated(70), [CUP, *baffles(0, 90, 180, 270)]),
    "a box, under a torque": mixer(BLADE.rotated(35), [], drive={"torque": 3}, half=(1.2, 0.8)),
    "slip": mixer(others=[CUP.replace(slip={"friction": 2})]),
}


@pytest.mark.parametrize("linear_solver", ["direct", "multigrid"])
@pytest.mark.parametrize("job", JOBS)
def test_a_half_gives_the_answers_of_the_whole(job, linear_solver):
    half = vp.solve(JOBS[job], linear_solver=linear_solver, needs_fields=False)
    whole = vp.solve(JOBS[job], sector=False, needs_fields=False)
    assert (half.settings["half_turn"], whole.settings["half_turn"]) == ("z", None)
    slack = (half.error_estimate + whole.error_estimate) * abs(whole.bodies["rotor"].torque[2])
    for name, body in whole.bodies.items():
        assert half.bodies[name].force == pytest.approx(body.force, abs=2 * slack)
        assert half.bodies[name].torque == pytest.approx(body.torque, abs=slack)
    assert half.dissipation == pytest.approx(whole.dissipation, rel=0.01)
    assert half.faces.keys() == whole.faces.keys()
    for name, face in whole.faces.items():
        assert half.faces[name].area == pytest.approx(face.area)
        assert half.faces[name].force == pytest.approx(face.force, abs=2 * slack)


def test_the_file_and_the_plugs_fill_the_vessel(tmp_path):
    case = mixer(BLADE.rotated(20), fluid=MUD.replace(yield_stress=10))
    half, whole = vp.solve(case), vp.solve(case, sector=False)
    assert half.statistics["cells"] < 0.7 * whole.statistics["cells"]
    assert half.yielded_volume == pytest.approx(whole.yielded_volume, rel=0.03)
    half.save(tmp_path / "half.vtkhdf")
    stored, points = vp.load_result(tmp_path / "half.vtkhdf"), case.wet_points
    ours, theirs = (each.flow.sample(points).velocity for each in (stored, whole))
    assert ours == pytest.approx(theirs, abs=0.01)
    again = vp.solve(case, start=half)
    assert again.statistics["passes"] < half.statistics["passes"]


def test_derivatives_that_keep_the_symmetry_and_that_break_it():
    result = vp.solve(mixer(vp.Sphere(center=(0, 0), radius=0.5)), accuracy=1e-3)
    keys = ["bodies.rotor.radius", "bodies.cup.center.0"]
    torque, force = "bodies.rotor.torque.2", "bodies.rotor.force.1"
    found = vp.sensitivity(result, keys, of=[torque, force])
    # The torque is -4 pi a^2 / (1 - a^2). The force is that of Stokes' flow to first order.
    assert found.gradient(torque)[0] == pytest.approx(-4 * np.pi / 0.75**2, rel=0.01)
    journal = np.pi / (1.25 * np.log(2) - 0.75)
    assert abs(found.gradient(force)[1]) == pytest.approx(journal, rel=0.02)


PINHOLE = vp.Sphere(center=(-0.31, -0.03), radius=0.002)
NOT_REPEATING = {
    "a pinhole": mixer(BLADE - PINHOLE),
    "a speck": mixer(BLADE | PINHOLE.translated((0, -0.3))),
    "three baffles": mixer(others=[CUP, *baffles(0, 120, 240)]),
    "a pivot off the middle": mixer(drive={"angular_velocity": 1, "pivot": (0.01, 0)}),
    "a weight": mixer(fluid=OIL.replace(body_force=(0, -1))),
    "one wall that slips": mixer(others=[], boundaries={"x_lower": "slip"}),
    "an open face": mixer(others=[], boundaries={"y_lower": "outflow", "y_upper": "outflow"}),
    "baffles on the box": mixer(others=baffles(0, 180), half=(1, 1)),
}


@pytest.mark.parametrize("job", NOT_REPEATING)
def test_the_whole_is_solved_if_anything_differs(job):
    assert find_half_turn(mixer()) is not None
    assert find_half_turn(NOT_REPEATING[job]) is None


def test_a_disc_on_a_floor_about_another_axis():
    """Its lower half meets the floor's wall, so the seam crosses a face that holds the fluid."""
    tank = vp.Cylinder(center=(0, 0, 0), radius=1, axis=(0, 1, 0))
    bob = vp.Cylinder(center=(0, 0.25, 0), radius=0.5, length=0.4, axis=(0, 1, 0))
    case = vp.Case(
        domain={"lower": (-1.05, 0, -1.05), "upper": (1.05, 0.8, 1.05)},
        fluid=OIL.replace(density=10),
        bodies=[
            vp.Body(shape=tank, fluid_inside=True),
            vp.Body(name="bob", shape=bob, angular_velocity=(0, 1, 0)),
        ],
    )
    half, meridian = (
        vp.solve(case, axisymmetric=False, needs_fields=False, accuracy=0.1),
        vp.solve(case),
    )
    assert (half.settings["half_turn"], meridian.settings["form"]) == ("y", "axisymmetric")
    assert half.bodies["bob"].torque == pytest.approx(
        meridian.bodies["bob"].torque, rel=half.error_estimate
    )
    assert half.bodies["bob"].force == pytest.approx(meridian.bodies["bob"].force, rel=0.1)


def test_a_tank_that_touches_the_box_is_in_balance_whole_and_halved():
    rotor = vp.Ellipsoid(center=(0, 0, 0), semi_axes=(0.7, 0.3, 0.4)).rotated(25, axis=(0, 0, 1))
    case = vp.Case(
        domain={"lower": (-1, -1, -0.7), "upper": (1, 1, 0.7), "mirror": "z"},
        fluid=vp.PowerLaw(consistency=1, flow_index=0.6, density=5),
        bodies=[
            vp.Body(shape=vp.Cylinder(center=(0, 0, 0), radius=1), fluid_inside=True),
            vp.Body(name="rotor", shape=rotor, angular_velocity=(0, 0, 2)),
        ],
    )
    half, whole = (vp.solve(case, accuracy=0.02, sector=sector) for sector in (True, False))
    assert form(half.summary()) == "3D, mirrored in z, one half, which repeats about z"
    assert half.bodies["rotor"].torque == pytest.approx(whole.bodies["rotor"].torque, abs=0.05)
    assert max(half.balances.mass, whole.balances.mass) < 1e-4
