"""Flows through ports, in both back ends, against exact ones."""

import numpy as np
import pytest

import cutfem_vp as vp

pytestmark = pytest.mark.parametrize("solver", ["steady", "dolfinx"])

WATER = vp.Newtonian(viscosity=1)
ALONG = np.array([3**0.5, 1]) / 2
ACROSS = "(0.8660254*y - 0.5*x)"


def slit(inlet, fluid=WATER, slip=None, **tables):
    """Of width 2 and length 6, at 30 degrees."""
    shape = vp.Box(lower=(-3, -1), upper=(3, 1), rotate=30)
    return vp.Case(
        fluid=fluid,
        bodies=[vp.Body(name="slit", shape=shape, fluid_inside=True, slip=slip)],
        ports=[
            {"name": "in", "at": -3 * ALONG} | inlet,
            {"name": "out", "at": 3 * ALONG, "type": "outflow", "pressure": 1},
        ],
        **tables,
    )


def holds(result, key, exact):
    """Whether a number is within its bar, and that is within 1%."""
    summary = number = result.summary()
    for part in key.split("."):
        number = number[int(part) if part.isdigit() else part]
    bar = summary["error_bars"][key]
    return abs(number - exact) <= bar + 1e-4 * abs(exact) and bar < 0.01 * abs(exact)


@pytest.mark.parametrize(
    "inlet",
    [
        {"type": "outflow", "pressure": 13},
        {"type": "flow-rate", "value": 4 / 3},
        {"type": "velocity", "value": [f"{part} * (1 - {ACROSS}^2)" for part in ALONG]},
    ],
    ids=lambda inlet: inlet["type"],
)
def test_developed_flow_passes_undisturbed(solver, inlet):
    result = vp.solve(slit(inlet), solver)
    assert holds(result, "ports.in.pressure", 13)
    assert holds(result, "ports.out.flow_rate", -4 / 3)
    assert holds(result, "ports.out.area", 2)
    assert result.bodies["slit"].force == pytest.approx(24 * ALONG, rel=5e-3)
    assert abs(sum(port.flow_rate for port in result.ports.values())) < 1e-6


def test_outputs_on_a_port_and_on_the_wall_around_it(solver):
    outputs = {"mean": {"mean": "speed", "on": "out"}, "shear": {"mean": "stress", "on": "slit"}}
    result = vp.solve(slit({"type": "outflow", "pressure": 13}, outputs=outputs), solver, n=12)
    assert result.outputs == pytest.approx({"mean": 2 / 3, "shear": 2}, rel=0.01)


def test_a_port_in_the_first_cell_of_its_box(solver):
    duct = vp.Body(shape=vp.Box(lower=(0, 0), upper=(1, 3)), fluid_inside=True)
    ports = [{"at": (0.5, 0), "type": "flow-rate", "value": 1}, {"at": (0.5, 3), "type": "outflow"}]
    result = vp.solve(vp.Case(fluid=WATER, bodies=[duct], ports=ports), solver, n=4)
    assert result.pressure_drop == pytest.approx(36, rel=0.01)


def test_a_uniform_inflow_is_rounded_off_at_the_rim_and_keeps_its_flow_rate(solver):
    result = vp.solve(slit({"type": "velocity", "value": ALONG}), solver, accuracy=0.02)
    assert result.flow_rate == pytest.approx(2, rel=1e-3)
    assert result.sample(2 * ALONG).pressure == pytest.approx(1 + 3, rel=0.01)
    assert "rounded off" in result.warnings[0]


def test_walls_that_slip(solver):
    case = slit({"type": "outflow", "pressure": 13}, slip={"friction": 4})
    assert holds(vp.solve(case, solver), "ports.in.flow_rate", 4 / 3 + 2 * 0.5)


def test_the_onset(solver):
    case = slit({"type": "outflow", "pressure": 13}, vp.Bingham(yield_stress=3, viscosity=1))
    result = vp.onset(case, solver, accuracy=0.02)
    assert result.load_factor == pytest.approx(1.5, rel=0.02)


def test_two_ports_on_one_face_and_a_stored_result(solver, tmp_path):
    """Between circles, u = (A r + B / r - r ln r) / 2 under a drop of one per radian."""
    ring = vp.Sphere(center=(0, 0), radius=2) - vp.Sphere(center=(0, 0), radius=1)
    case = vp.Case(
        domain={"lower": (-3.5, 0), "upper": (3.5, 2.5)},
        fluid=WATER,
        bodies=[vp.Body(shape=ring | vp.Sphere(center=(3, 0), radius=0.4), fluid_inside=True)],
        ports=[
            {"name": "in", "at": (-1.5, 0), "type": "outflow", "pressure": np.pi},
            {"name": "out", "at": (1.5, 0), "type": "outflow"},
        ],
    )
    result = vp.solve(case, solver)
    assert holds(result, "ports.in.flow_rate", (3 - 16 * np.log(2) ** 2 / 3) / 8)
    in_pocket = result.sample((3, 0.2)).pressure  # a wet part of the face that stays a wall
    assert result.bodies["body-1"].force[1] - 0.8 * in_pocket == pytest.approx(np.pi, rel=5e-3)
    result.save(tmp_path / "bend.vtkhdf")
    stored = vp.load_result(tmp_path / "bend.vtkhdf")
    assert stored.summary()["ports"] == result.summary()["ports"]


def test_a_pipe_is_solved_in_a_meridian_above_a_mirror(solver):
    pipe = vp.Cylinder(center=(0, 0, 0), radius=1, length=4, axis="y")
    case = vp.Case(
        domain={"mirror": "y"},
        fluid=WATER,
        bodies=[vp.Body(shape=pipe, fluid_inside=True)],
        ports=[{"at": (0, y, 0), "type": "outflow", "pressure": 3 - y} for y in (-2, 2)],
    )
    result = vp.solve(case, solver)
    assert (result.settings["form"], result.settings["mirrors"]) == ("axisymmetric", ["y"])
    assert holds(result, "ports.port-1.flow_rate", np.pi / 8)
    assert [port.pressure for port in result.ports.values()] == pytest.approx([5, 1])


def test_a_mirror_leaves_a_tee_as_it_is(solver):
    tee = vp.Box(lower=(-3, 0), upper=(3, 1)) | vp.Box(lower=(-0.5, -2), upper=(0.5, 0.5))
    ports = [{"at": (x, 0.5), "type": "outflow"} for x in (-3, 3)]
    case = vp.Case(
        fluid=WATER.replace(density=10),
        bodies=[vp.Body(shape=tee, fluid_inside=True)],
        ports=[{"at": (0, -2), "type": "flow-rate", "value": 1}, *ports],
    )
    whole = vp.solve(case, "dolfinx", n=6)
    half = vp.solve(case.replace(domain={"mirror": "x"}), solver, accuracy=0.01)
    assert [port.flow_rate for port in half.ports.values()] == pytest.approx([1, -0.5, -0.5], 1e-5)
    assert half.pressure_drop == pytest.approx(whole.pressure_drop, rel=0.01)
