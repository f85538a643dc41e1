import pickle
import tomllib

import numpy as np
import pytest

import cutfem_vp as vp
from cutfem_vp.cases.storage import pack, unpack

DIE = """
[parameters]
Length = "10 mm"
half = "length / 2"
tilt = "30 deg"
n = 0.5
peak = "6 cm/s"
spin = "60 rpm"
[domain]
lower = [0, "-half"]
upper = ["2 * length", "half"]
[fluid]
model = "power-law"
consistency = "3 Pa s^n"
flow_index = "n"
[boundaries]
x_lower = { value = ["peak * (1 - (y / half)^2)", 0] }
x_upper = "outflow"
[[bodies]]
name = "length"
shape = "ellipse"
center = ["length", 0]
semi_axes = ["half * sin(tilt)", "1 mm"]
rotate = "tilt / 2"
angular_velocity = "spin"
[outputs]
shown = { value = "u / peak", at = ["half", 0] }
twice = { formula = "shown / n" }
"""


@pytest.fixture
def die(tmp_path):
    (tmp_path / "die.toml").write_text(DIE)
    return tmp_path / "die.toml"


def test_parameters_reach_numbers_and_formulas(die):
    case = vp.cases.load(die)
    (body,) = case.bodies
    assert case.parameters["Length"] == 0.01 and case.units == "SI"
    assert case.domain.upper == (0.02, 0.005) and case.fluid.consistency == 3
    assert body.name == "length" and body.shape.rotate.angle == 15
    assert body.shape.semi_axes == pytest.approx((0.0025, 0.001))
    assert body.spin[2] == pytest.approx(2 * np.pi)
    assert case.faces[0].velocity(np.array([[0, 0.0025]]))[0, 0] == pytest.approx(0.045)
    assert (
        case.outputs["shown"].at == (0.005, 0) and case.outputs["twice"].formula == "shown / (0.5)"
    )


@pytest.mark.parametrize(
    "copied",
    [
        lambda case: case,
        lambda case: case.replace(fluid=case.fluid.replace(density=3)),
        lambda case: vp.Case(**tomllib.loads(vp.cases.to_toml(case))),
        lambda case: unpack(*pack(case)),
        lambda case: pickle.loads(pickle.dumps(case)),
    ],
)
def test_every_copy_of_a_case_follows_its_parameters(die, copied):
    case = copied(vp.cases.load(die))
    changes = {"length": "2 cm", "N": 0.7}
    for changed in vp.cases.load(case, changes), case.replace(parameters=changes):
        assert changed.domain.upper == (0.04, 0.01) and changed.fluid.flow_index == 0.7
        assert changed.bodies[0].shape.rotate.angle == 15
        assert changed.fluid.density == case.fluid.density


def test_a_number_that_is_replaced_no_longer_follows(die):
    case = vp.cases.load(die)
    fixed = case.replace(fluid=case.fluid.replace(flow_index=0.9))
    assert vp.cases.load(fixed, {"n": 0.7}).fluid.flow_index == 0.9


def test_formulas_of_shapes_and_of_outputs_made_in_python():
    blob = {"shape": "signed-distance", "function": "x^2 + y^2 - r^2", "velocity": [1, 0]}
    case = vp.Case(
        parameters={"r": np.float64(0.5)},
        domain=vp.Domain(lower=(-2, -2), upper=(2, 2)),
        fluid=vp.Newtonian(viscosity="sqrt(4)"),
        bodies=[blob | {"lower": [-1, -1], "upper": [1, 1]}],
        outputs={"size": vp.Output(formula="2 * r")},
    ).replace(parameters={"r": 0.25})
    assert case.distance(np.array([[0.26, 0]]))[0] == pytest.approx(0.01, rel=0.05)
    assert case.outputs["size"].formula == "2 * (0.25)" and case.fluid.viscosity == 2


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"length": "2 * half"}, "is circular: .*half needs"),
        ({"half": "lenght / 2"}, "parameters.half: 'lenght' is unknown.*'length'"),
        ({"fluid.flow_index": "m"}, "fluid.*'m' is unknown|takes its unit"),
        ({"parameters.T": 1}, "parameters.T: .*the time"),
        ({"parameters.speed": 1}, "parameters.speed: .*field of the flow"),
        ({"parameters.a b": 1}, "no name for a formula"),
        ({"parameters.shown": 1}, "outputs.shown: is a parameter's name"),
        ({"half": "1 / 0"}, "parameters.half: should be finite"),
        ({"half": [1, 2]}, "one number"),
        ({"half": "5 Pa"}, "domain.lower: should be a length"),
        ({"spin": "1 Hz"}, "should be in rad/s"),
        ({"peak": "5 lb/100 ft^2"}, "lbf"),
        ({"bodies.0.rotate": "90 - tilt"}, "bare degrees"),
        ({"lenght": 1}, "did you mean 'Length'"),
    ],
)
def test_bad_parameters_are_refused_by_name(die, settings, words):
    with pytest.raises(vp.InputError, match=words):
        vp.cases.load(die, settings)
