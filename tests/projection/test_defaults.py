"""What a run gives at its defaults, and what it says when its grid is too coarse."""

import numpy as np
import pytest
from scipy.linalg import solve_banded

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.validation import problems
from benchmarks.validation.problems import column, solve


def test_a_power_law_channel_starts_up_in_hundreds_of_steps():
    result = solve(problems.start_up(), 32)
    assert result.time == 10
    assert result.errors["linf"] * result.case.scales.speed < 0.005 / 3
    assert result.history[-1]["flow_rate"] == pytest.approx(1 / 2, rel=0.005)
    assert result.history[-1]["kinetic_energy"] == pytest.approx(1 / 14, rel=0.005)


def test_a_bingham_channel_stops_on_time():
    flowing, stopping = problems.stopping()
    result = solve(stopping, 32, start=solve(flowing, 32))
    assert result.time == 0.3
    assert problems.time_to_stop(result) == pytest.approx(reference.STOPPING_TIME, rel=0.005)
    yielded = column(result, "yielded_fraction")
    assert yielded[0] == pytest.approx(1 - 2 / (500 * 0.01), abs=1 / 32)
    assert yielded[-1] == 0
    assert not result.warnings


def spin_up_in_1d(end, cells=200, steps=400):
    """The angular velocity on the axis of a unit cup, by Picard's method for each step."""
    radii, spin = (np.arange(cells) + 0.5) / cells, np.zeros(cells)
    faces, inertia = radii + 0.5 / cells, 10 * radii**3 * steps / end
    gaps = np.append(np.diff(radii), 0.5 / cells)
    for _ in range(steps):
        before = spin
        for _ in range(20):
            rate = faces * np.abs(np.diff(spin, append=1.0)) / gaps + 1e-12
            outer = (1 - np.expm1(-rate / 0.01) / rate) * faces**3 * cells / gaps
            inner = np.append(0, outer[:-1])
            right = inertia * before + np.append(np.zeros(cells - 1), outer[-1])
            spin = solve_banded((1, 1), [-inner, inertia + inner + outer, -outer], right)
    return spin[0]


def test_a_plug_spins_up_on_time():
    """The explicit part of the stress must not hold back a plug that turns."""
    cup = vp.Body(shape=vp.Sphere(center=(0, 0), radius=1), fluid_inside=True, angular_velocity=1)
    case = vp.Case(
        domain=vp.Domain(lower=(-1.1, -1.1), upper=(1.1, 1.1)),
        fluid=vp.Bingham(viscosity=1, yield_stress=1, density=10, regularization=0.01),
        bodies=[cup],
        time=vp.Time(end=0.5, max_steps=300),
    )
    spin = solve(case, 32).sample([0.1, 0]).velocity[1] / 0.1
    assert spin == pytest.approx(spin_up_in_1d(0.5), rel=0.03)


def test_steps_resolve_a_formula_that_varies_faster_than_the_flow():
    """A hundred steps would take a whole period each, and see no force at all."""
    case = vp.Case(
        domain=vp.Domain(lower=(0, 0), upper=(1, 1), periodic=["x", "y"]),
        fluid=vp.Newtonian(density=1, viscosity=1e-6, body_force=("sin(200 * pi * t)", 0)),
        time=vp.Time(end=1, max_steps=80),
    )
    result = solve(case, 4)
    exact = (1 - np.cos(200 * np.pi * column(result, "time"))) / (200 * np.pi)
    assert column(result, "flow_rate") == pytest.approx(exact, abs=0.005 * exact.max())


@pytest.mark.parametrize("time", [None, vp.Time(end=1, max_steps=2)])
@pytest.mark.parametrize("sides", ["slip", "outflow"])
def test_what_flows_in_flows_out_past_a_body_in_the_outlet(sides, time):
    case = vp.Case(
        domain=vp.Domain(lower=(-10, -15), upper=(20, 15)),
        fluid=vp.Newtonian(viscosity=1, density=1 if time else 0),
        bodies=[vp.Body(shape=vp.Box(lower=(19, -10), upper=(21, 10)))],
        boundaries={"x_lower": {"value": (1, 0)}, "x_upper": "outflow", "default": sides},
        grid={"spacing": 0.46875},
        time=time,
    )
    flows = {name: face.flow_rate for name, face in solve(case, None).faces.items()}
    assert flows["x_upper"] + flows["y_upper"] - flows["y_lower"] == pytest.approx(30, rel=1e-4)
    assert flows["y_upper"] == pytest.approx(-flows["y_lower"], abs=1e-3)


def test_a_uniform_stream_crosses_no_open_face_that_it_runs_along():
    case = vp.Case(
        domain=vp.Domain(lower=(0, 0), upper=(1, 1)),
        fluid=vp.Newtonian(viscosity=1),
        boundaries={"x_lower": {"value": (1, 0)}, "default": "outflow"},
    )
    flows = [face.flow_rate for face in solve(case, 8).faces.values()]
    assert flows == pytest.approx([1, 1, 0, 0], abs=1e-4)


@pytest.mark.parametrize(
    ("degrees", "offset", "length", "tolerance"),
    [
        (45, 0.5 / 2**0.5, 0.5 * 2**0.5, 0.001),  # through the grid's nodes
        (45, 0.37, 0.74, 0.003),
        (30, 0.4, 1.6 / 3**0.5, 0.005),
        (85, 0.31, 1 / np.sin(np.radians(85)), 0.005),
    ],
)
def test_linear_shear_along_a_wall_that_crosses_the_box(degrees, offset, length, tolerance):
    x, y = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    height = f"({x} * x + {y} * y - {offset})"
    case = vp.Case(
        domain=vp.Domain(lower=(0, 0), upper=(1, 1)),
        fluid=vp.Newtonian(viscosity=1),
        bodies=[vp.SignedDistance(function=height, lower=(0, 0), upper=(1, 1))],
        boundaries={"default": {"value": (f"{y} * {height}", f"-{x} * {height}")}},
        reference=vp.Reference(length=1),
    )
    force = solve(case, 16).bodies["body-1"].force
    assert force / length == pytest.approx([y, -x], abs=tolerance)


@pytest.mark.parametrize(
    ("bingham", "reynolds", "n", "is_thin"),
    [(100, 0, 32, True), (100, 0, 128, True), (10, 1000, 64, True), (1, 0, 64, False)],
)
def test_thin_sheared_layers_are_reported(bingham, reynolds, n, is_thin):
    tolerance = 1e-2 if reynolds else 1e-5
    result = solve(vp.cases.cavity(reynolds, bingham), n, steady_tolerance=tolerance)
    assert any("sheared layers" in warning for warning in result.warnings) == is_thin


def test_a_flow_through_a_throat_under_a_cell_wide_is_not_converged():
    discs = [vp.Sphere(center=(1.5, y), radius=0.6) for y in (1.1148125, -0.1008125)]
    case = vp.Case(
        domain=vp.Domain(lower=(0, 0), upper=(3, 1)),
        fluid=vp.Newtonian(viscosity=1),
        bodies=discs,
        boundaries={"x_lower": {"value": ("6 * y * (1 - y)", 0)}, "x_upper": "outflow"},
    )
    with pytest.raises(vp.NotConvergedError, match=r"gap too narrow .* near \(1\.[45]"):
        solve(case, 32)


def test_an_accuracy_is_refused_by_name():
    case = vp.cases.taylor_green()
    with pytest.raises(vp.InputError, match=r"^accuracy: .*give n"):
        vp.solve(case, "projection", accuracy=0.01)
    with pytest.raises(vp.InputError, match=r"^grid\.accuracy: "):
        vp.solve(case.replace(grid={"accuracy": 0.01}), "projection")


@pytest.mark.parametrize("solver", ["steady", "projection", "dolfinx"])
def test_a_refusal_of_a_free_body_names_a_cure(solver):
    case = vp.Case(
        domain=vp.Domain(lower=(0, 0), upper=(4, 4)),
        fluid=vp.Newtonian(viscosity=1, density=1),
        bodies=[vp.Body(shape=vp.Sphere(center=(2, 2), radius=0.5), force=(0, -1))],
        time=vp.Time(end=1),
    )
    with pytest.raises(vp.InputError, match=r"^bodies\.0\.force: .*'transient'"):
        vp.solve(case, "projection")  # the others follow its path
    with pytest.raises(vp.InputError, match=r"remove initial\.density, or"):
        vp.solve(case.replace(time=None, initial={"density": "1 + y"}), solver)


def test_slivers_at_the_corners_of_an_inlet_do_not_hold_the_step_down():
    duct = vp.SignedDistance(
        function="0.3 - abs(y - 0.6 - 0.3 * x) / 1.044", lower=(0, 0), upper=(2, 1.8)
    )
    case = vp.Case(
        domain=vp.Domain(lower=(0, 0), upper=(2, 1.8)),
        fluid=vp.Bingham(viscosity=1, yield_stress=20, density=1),
        bodies=[duct],
        boundaries={"x_lower": {"value": (1, 0.3)}, "x_upper": "outflow"},
        reference=vp.Reference(length=0.6),
        time=vp.Time(end=2, max_steps=60),
    )
    steps = column(solve(case, 13), "dt")
    assert steps[-1] > 10 * steps[0]
