"""Random bumps, jets and pulses, far narrower than the grid or the step, keep their integrals."""

import numpy as np
import pytest

import cutfem_vp as vp
from cutfem_vp.formula import compute
from cutfem_vp.timeline.drives import Drives
from tests.paths.mobility import disc, in_box, run

SHAPES = {
    "hat": ("where({r} < 1, 1, 0)", 2, np.pi),
    "cone": ("max(0, 1 - {r})", 1, np.pi / 3),
    "cap": ("max(0, 1 - {r}^2)", 4 / 3, np.pi / 2),
    "bell": ("exp(-{r}^2)", np.pi**0.5, np.pi),
}
"""Profiles of a radius, with their integrals over a line and over a plane."""


def narrow(shape, axes, seed, widest=0.03):
    """A formula of integral 1, somewhere between 0.2 and 0.8 along each axis."""
    random = np.random.default_rng([seed, list(SHAPES).index(shape)])
    width = widest * 10 ** random.uniform(-3, 0)
    offsets = [f"{axis} - {random.uniform(0.2, 0.8)}" for axis in axes]
    radius = f"({'abs' if len(axes) == 1 else 'hypot'}({', '.join(offsets)}) / {width})"
    profile, *integrals = SHAPES[shape]
    return f"({profile.format(r=radius)} / {integrals[len(axes) - 1] * width ** len(axes)})"


def pushed(force, **time):
    """Between faces that slip, the flow rate is the force's whole impulse."""
    return vp.Case(
        domain=vp.Domain(lower=(0, 0), upper=(1, 1), periodic=["x"]),
        fluid=vp.Newtonian(viscosity=1, density=100, body_force=(f"100 * {force}", 0)),
        boundaries={"default": "slip"},
        time=vp.Time(**{"end": 1} | time),
    )


def momentum(result):
    centers = (np.indices((8, 8)).reshape(2, -1).T + 0.5) / 8
    return result.flow.sample(centers).velocity[:, 0].mean()


@pytest.mark.parametrize("shape", SHAPES)
def test_a_bump_of_force_gives_its_momentum(shape):
    for seed in range(2):
        result = vp.solve(pushed(narrow(shape, "xy", seed), end=1e-4, step=1e-4), n=8)
        assert momentum(result) == pytest.approx(1e-4, rel=0.01)


def test_a_bump_that_moves_gives_its_momentum():
    force = narrow("cap", ["x - 1500 * t", "y"], 0)
    assert momentum(vp.solve(pushed(force, end=1e-4, step=2e-5), n=8)) == pytest.approx(1e-4, 0.01)


@pytest.mark.parametrize(("shape", "axes"), [*((shape, "y") for shape in SHAPES), ("cap", "yz")])
def test_a_jet_brings_its_flow_rate(shape, axes):
    zeros = (0,) * len(axes)
    for seed in range(2):
        case = vp.Case(
            domain=vp.Domain(lower=(0, *zeros), upper=(1,) * (1 + len(axes))),
            fluid=vp.Newtonian(viscosity=1),
            boundaries={
                "x_lower": {"value": (narrow(shape, axes, seed), *zeros)},
                "x_upper": "outflow",
            },
        )
        result = vp.solve(case, "projection", n=8)
        assert result.faces["x_upper"].flow_rate == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(("solver", "shape"), [("projection", "cap"), ("dolfinx", "cap")])
def test_a_pulse_gives_its_impulse(solver, shape):
    if solver == "dolfinx":
        pytest.importorskip("dolfinx")
    result = vp.solve(pushed(narrow(shape, "t", 1)), solver, n=2)
    assert result.time == 1
    assert result.faces["x_upper"].flow_rate == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("shape", ["hat", "cone"])
def test_a_pulse_moves_a_body_along_its_path(shape):
    case = in_box(disc(0, 0, name="a", force=(narrow(shape, "t", 2), 0)), end=1)
    result = run(case, lambda body: (np.array(body.force), (0, 0, 0)))
    assert result.bodies["a"].position[0] == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("shape", SHAPES)
def test_steps_find_a_pulse_on_a_small_spot(shape):
    """The trapezoid rule over the steps stands for any march of second order."""
    for seed in range(2 if shape == "hat" else 1):  # a spot with a sharp edge is the hardest
        pulse = narrow(shape, "t", seed)
        drives = Drives(pushed(f"{pulse} * {narrow(shape, 'xy', seed)}"), 0.005)
        times, step = [0.0], 0.1
        while (time := times[-1]) < 1:
            if not (reached := drives.after_jump(time)):
                reached = time + (step := drives.limit(time, 2 * step))
            times.append(reached)
        values = [compute(pulse, {"t": time}) for time in times]
        assert np.trapezoid(values, times) == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("solver", ["projection", "dolfinx"])
def test_jumps_at_the_start_the_end_and_a_callback_lose_nothing(solver):
    if solver == "dolfinx":
        pytest.importorskip("dolfinx")
    seen = []
    watch = vp.Callback(lambda now: seen.append(now.time), interval=0.25)
    case = pushed("((0 < t < 0.25) + (0.75 <= t < 1))", step=0.125)
    result = vp.solve(case, solver, n=2, callbacks=[watch])
    assert result.faces["x_upper"].flow_rate == pytest.approx(0.5, rel=1e-6)
    assert seen == pytest.approx([0, 0.25, 0.5, 0.75, 1])


def test_a_strong_late_pulse_is_neither_a_blow_up_nor_cut_off_by_a_steady_state():
    result = vp.solve(pushed("2e5 * (0.53 < t < 0.531)"), n=2, until_steady=True)
    assert result.faces["x_upper"].flow_rate == pytest.approx(200, rel=0.01)


def test_a_pulse_of_a_jet_brings_its_volume():
    jet = f"{narrow('cap', 'y', 0)} * {narrow('hat', 't', 0)} / 1000"
    case = pushed("0").replace(
        domain=vp.Domain(lower=(0, 0), upper=(1, 1)),
        boundaries={"x_lower": {"value": (jet, 0)}, "x_upper": "outflow"},
    )
    volume = sum(row["dt"] * row["flow_rate"] for row in vp.solve(case, n=4).history)
    assert volume == pytest.approx(1e-3, rel=0.01)


def test_a_fixed_step_that_misses_a_pulse_says_so():
    result = vp.solve(pushed(narrow("bell", "t", 0), step=0.25), n=2)
    assert any("time.step is too long" in warning for warning in result.warnings)


@pytest.mark.parametrize("solver", ["steady", "dolfinx"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_steady_flow_has_the_integrals_of_a_bump_and_of_a_jet(solver, shape):
    """The walls bear the whole force."""
    box, water = {"lower": (0, 0), "upper": (1, 1)}, vp.Newtonian(viscosity=1)
    for seed in range(2):
        fluid = water.replace(body_force=(narrow(shape, "xy", seed), 0))
        faces = vp.solve(vp.Case(domain=box | {"periodic": "x"}, fluid=fluid), solver, n=8).faces
        assert faces["y_lower"].force[0] + faces["y_upper"].force[0] == pytest.approx(1, rel=0.01)
        ends = {"x_lower": {"value": (narrow(shape, "y", seed), 0)}, "x_upper": "outflow"}
        faces = vp.solve(vp.Case(domain=box, fluid=water, boundaries=ends), solver, n=8).faces
        assert faces["x_upper"].flow_rate == pytest.approx(1, rel=0.01)
