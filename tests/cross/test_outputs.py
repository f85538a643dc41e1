"""Each kind of output and of a face's answer against an exact value, in every solver."""

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp

REFINING = "steady", "dolfinx"


def channel(outputs, fluid=None, **tables):
    """With the default fluid the stress is -2 y, and the plug has |y| < 1/2 and a speed of 1/4."""
    return vp.Case(
        domain={"lower": (0, -1), "upper": (1, 1), "periodic": "x"},
        fluid=fluid or vp.Bingham(viscosity=1, yield_stress=1, body_force=(2, 0)),
        outputs=outputs,
        **tables,
    )


def assert_within_bars(result, exact):
    for name, value in exact.items():
        bar = result.error_bars[f"outputs.{name}"]
        assert abs(result.outputs[name] - value) <= bar + 1e-7, name
        assert bar <= (result.case.outputs[name].accuracy or result.accuracy) * abs(value) * 1.02


@pytest.mark.parametrize("solver", REFINING)
def test_every_kind_of_output_in_a_channel(solver):
    upper_half = {"shape": "box", "lower": (-1, 0), "upper": (2, 2)}
    outputs = {
        "Core": {"value": "u", "at": (0.3, 0.1)},
        "power": {"integral": "stress * strain_rate"},
        "moment": {"mean": "u * y", "within": upper_half},
        "drag": {"mean": "shear_stress", "on": "y_upper"},
        "steepest": {"max": "strain_rate"},
        "least": {"min": "-speed"},
        "plug": {"integral": "1 - yielded", "accuracy": "5%"},
        "wall": {"of": "faces.y_lower.force.0"},
        "ratio": {"formula": "power / core"},
        "own": {"integral": lambda fields: fields.velocity[:, 0]},
    }
    exact = {"Core": 1 / 4, "power": 5 / 6, "moment": 17 / 192, "drag": 2, "steepest": 1}
    exact |= {"least": -1 / 4, "plug": 1, "wall": 2, "ratio": 10 / 3, "own": 5 / 12}
    assert_within_bars(vp.solve(channel(outputs), solver), exact)


@pytest.mark.parametrize("solver", REFINING)
def test_outputs_cover_the_whole_of_a_flow_that_is_solved_in_a_meridian(solver):
    """w = 1 - r^2."""
    pipe = vp.Body(name="pipe", shape=vp.Cylinder(center=(0, 0, 0), radius=1), fluid_inside=True)
    case = vp.Case(
        domain={"lower": (-1.1, -1.1, 0), "upper": (1.1, 1.1, 2)},
        fluid=vp.Newtonian(viscosity=1),
        bodies=[pipe],
        boundaries={"z_lower": {"type": "outflow", "pressure": 8}, "z_upper": "outflow"},
        outputs={
            "aside": {"value": "w", "at": (0.3, -0.4, 1)},
            "second": {"integral": "w * x^2"},
            "wall": {"integral": "shear_stress", "on": "pipe"},
            "half_way": {"mean": "p"},
            "leaving": {"integral": "w", "on": "z_upper"},
        },
    )
    result = vp.solve(case, solver)
    assert result.settings["form"] == "axisymmetric"
    exact = {
        "aside": 0.75,
        "second": np.pi / 6,
        "wall": 8 * np.pi,
        "half_way": 4,
        "leaving": np.pi / 2,
    }
    for name, value in exact.items():
        assert result.outputs[name] == approx(
            value, abs=result.error_bars[f"outputs.{name}"] + 2e-4
        )
        assert result.outputs[name] == approx(value, rel=5e-3)


@pytest.mark.parametrize("solver", [*REFINING, "projection"])
def test_the_forces_on_faces_in_couette_flow_under_gravity(solver):
    case = channel(
        {"middle": {"value": "u", "at": (0.5, 0)}},
        vp.Newtonian(viscosity=3, body_force=(0, -5)),
        boundaries={"y_upper": {"type": "wall", "value": (4, 0)}},
    )
    result = vp.solve(case, solver)
    assert result.faces["y_upper"].force == approx([-6, -5], rel=1e-3)
    assert result.faces["y_lower"].force == approx([6, -5], rel=1e-3)
    assert result.outputs["middle"] == approx(2, rel=1e-3)


@pytest.mark.parametrize("solver", [*REFINING, "projection"])
def test_a_faces_pressure_is_minus_its_normal_stress(solver):
    """In the extension u = (x, -y) the pressure is uniform, and the normal stresses are +/- 2."""
    case = vp.Case(
        domain={"lower": (1, 1), "upper": (2, 2)},
        fluid=vp.Newtonian(viscosity=1),
        boundaries={"default": {"value": ("x", "-y")}},
    )
    faces = vp.solve(case, solver, n=16).faces
    assert faces["y_lower"].pressure - faces["x_upper"].pressure == approx(4, rel=0.05)


@pytest.mark.parametrize("solver", REFINING)
def test_a_maximum_at_a_singular_corner_says_where(solver):
    step = {"shape": "box", "lower": (1, -2), "upper": (4, 0)}
    case = vp.Case(
        domain={"lower": (0, -1), "upper": (3, 1)},
        fluid=vp.Newtonian(viscosity=1),
        bodies=[step],
        boundaries={"x_lower": {"type": "flow-rate", "value": 1}, "x_upper": "outflow"},
        outputs={"peak": {"max": "strain_rate"}},
    )
    result = vp.solve(case, solver)
    assert result.status is vp.Status.SHORT and "outputs.peak" not in result.error_bars
    assert "'peak' grows without limit at the corner near (1, " in result.shortfall
    assert result.error_bars["pressure_drop"] < 0.005 * result.pressure_drop


def test_outputs_are_columns_of_a_history_and_flow_has_its_sign():
    """Between walls that slip, the fluid speeds up as one."""
    case = channel(
        {"pace": {"mean": "u"}},
        vp.Newtonian(viscosity=1, density=2, body_force=(-4, 0)),
        boundaries={"default": "slip"},
        time={"end": 0.5, "step": 0.1},
    )
    for solver in "projection", "dolfinx":
        row = vp.solve(case, solver, n=8).history[-1]
        assert (row["outputs.pace"], row["flow_rate"]) == approx((-1, -2), rel=1e-3)


def test_outputs_and_their_bars_are_stored(tmp_path):
    result = vp.solve(channel({"Core": {"value": "u", "at": (0, 0)}}))
    result.save(tmp_path / "a.vtkhdf")
    loaded = vp.load_result(tmp_path / "a.vtkhdf")
    assert (loaded.outputs, loaded.error_bars) == (result.outputs, result.error_bars)
    assert loaded.case.outputs == result.case.outputs and "Core" in loaded.table()


@pytest.mark.parametrize(
    ("outputs", "words"),
    [
        ({"T": {"mean": "u"}}, "time"),
        ({"a": {"value": "u"}}, "outputs.a.at"),
        ({"a": {"value": "u", "at": (0, 3)}}, "outside the box"),
        ({"a": {"mean": "shear_stress"}}, "a wall's"),
        ({"a": {"mean": "u", "on": "y_uper"}}, "y_upper"),
        ({"a": {"mean": "u", "max": "u"}}, "just one"),
        ({"a": {"of": "flowrate"}}, "flow_rate"),
        ({"a": {"formula": "b"}, "b": {"formula": "a"}}, "circular"),
        ({"a": {"mean": "sped"}}, "speed"),
    ],
)
def test_a_bad_output_is_refused_before_any_solve(outputs, words):
    with pytest.raises(vp.InputError, match=words):
        channel(outputs)
