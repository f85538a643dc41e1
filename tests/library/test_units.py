import math
import pickle
import subprocess
import sys
import tomllib
from pathlib import Path

import pint
import pytest
from pytest import approx

import cutfem_vp as vp
from cutfem_vp.cases.storage import pack, unpack
from cutfem_vp.cli import values
from cutfem_vp.geometry.shape import SHAPES, Rotation
from cutfem_vp.spec import _units
from cutfem_vp.units import Unit

# By their definitions.
INCH, FOOT, POUND, GALLON = 0.0254, 0.3048, 0.45359237, 231 * 0.0254**3
POUND_FORCE = POUND * 9.80665
OILFIELD_STRESS = POUND_FORCE / (100 * FOOT**2)

WRITTEN = {
    "m": {"108 mm": 0.108, "5mm": 0.005, "\N{MINUS SIGN}2 \xb5m": -2e-6, "1e3 mil": INCH}
    | dict.fromkeys(["8.5 in", "8 1/2 in", "8-1/2 in", "17/2 in"], 8.5 * INCH),
    "Pa": dict.fromkeys(
        ["15 lbf/(100 ft^2)", "15 lbf/100 ft^2", "15 lb/100ft2", "15 lbf/100ft\xb2"],
        15 * OILFIELD_STRESS,
    )
    | {"2 bar": 2e5, "1 psi": POUND_FORCE / INCH**2, "10 dyn/cm2": 1, "3 pa": 3, "1 MPa": 1e6},
    "Pa s": dict.fromkeys(
        ["25 cP", "25 cp", "25 cps", "25 mPa.s", "25 mPa\xb7s", "25 mPas", "25 mPa-s", "0.25 P"],
        0.025,
    )
    | {"2 Pas": 2, "2 kg/(m s)": 2, "2 kg m-1 s-1": 2, "2 N s/m**2": 2},
    "Pa s^0.6": {"2 Pa s^0.6": 2, "2 mPa.s^n": 2e-3, "1 lbf s^n/(100 ft^2)": OILFIELD_STRESS}
    | {"1 Pa min^0.6": 60**0.6, "2 Pa\xb7s\u207f": 2},
    "1/s": dict.fromkeys(["3 1/s", "3/s", "3 /s", "3 s^-1", "3 s\u207b\xb9", "180 1/min"], 3),
    "rad/s": dict.fromkeys(["120 rpm", "120 RPM", "2 rev/s", "720 deg/s"], 4 * math.pi),
    "m^3/s": {"300 gal/min": 5 * GALLON, "60 gpm": GALLON, "60 bbl/min": 42 * GALLON}
    | {"6 L/min": 1e-4, "36 m3/h": 0.01},
    "kg/m^3": {"10 ppg": 10 * POUND / GALLON, "1.2 g/cc": 1200, "1.2 sg": 1200},
    "N m": {"2 mNm": 2e-3, "1 ft-lbf": FOOT * POUND_FORCE},
    "deg": {"30\xb0": 30, "0.25 turn": 90},
    "": {"0.1%": 0.001, "0.1 %": 0.001},
}


@pytest.mark.parametrize("unit", WRITTEN)
def test_units_as_people_write_them(unit):
    found = {text: Unit(unit).convert(text, {}) for text in WRITTEN[unit]}
    assert found == approx(WRITTEN[unit], rel=1e-12)


DAY, BARREL = 86400, 42 * GALLON
YEAR = 365.25 * DAY


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("1.2 gr/cm3", "kg/m^3", 1200),
        ("1.2 gm/cc", "kg/m^3", 1200),
        ("1.2 mt/m3", "kg/m^3", 1200),
        ("1.2 MT/m3", "kg/m^3", 1200),
        ("2 kbbl/d", "m^3/s", 2e3 * BARREL / DAY),
        ("2 kilobarrels/day", "m^3/s", 2e3 * BARREL / DAY),
        ("2 MMbbl/yr", "m^3/s", 2e6 * BARREL / YEAR),
        ("2 bbl/D", "m^3/s", 2 * BARREL / DAY),
        ("2 bpd", "m^3/s", 2 * BARREL / DAY),
        ("60 cfm", "m^3/s", FOOT**3),
        ("50 D/cm2", "Pa", 5),
        ("50 d/cm\xb2", "Pa", 5),
        ("50 D s^n/cm^2", "Pa s^0.6", 5),
        ("50 dPas", "Pa s", 5),
        ("1000 mils", "m", INCH),
        ("3 kg / m ** 3", "kg/m^3", 3),
        ("3/yr", "1/s", 3 / YEAR),
        ("3 /Myr", "1/s", 3e-6 / YEAR),
        ("3/day", "1/s", 3 / DAY),
    ],
)
def test_units_as_the_trades_read_them(text, unit, value):
    assert Unit(unit).convert(text, {}) == approx(value, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("2 Mbbl/d", "m^3/s"),
        ("2 mbbl/d", "m^3/s"),
        ("2 Mgal/d", "m^3/s"),
        ("2 Mft3/d", "m^3/s"),
        ("2 Mlbf", "N"),
        ("2 ton/m3", "kg/m^3"),
    ],
)
def test_units_that_the_trades_read_in_two_ways_are_refused(text, unit):
    with pytest.raises(vp.InputError, match="is ambiguous"):
        Unit(unit).convert(text, {})


def test_pint_quantities_of_every_dimension():
    u = pint.UnitRegistry()
    fluid = vp.HerschelBulkley(
        yield_stress=10 * u.Pa,
        consistency=2 * u.mPa * u.s ** (1 / 3),
        flow_index=1 / 3,
        density=1.2 * u.g / u.cm**3,
        gravity=[0, 0, -981] * u.cm / u.s**2,
        body_force=(0, 0, 2 * u.kN / u.m**3),
        flow_rate=[0, 0, 6] * u.L / u.min,
        regularization=60 / u.min,
    )
    assert (fluid.yield_stress, fluid.consistency, fluid.density) == approx((10, 2e-3, 1200))
    assert (fluid.gravity[2], fluid.body_force[2], fluid.flow_rate[2]) == (-9.81, 2000, 1e-4)
    ball = vp.Sphere(center=[0, 0, 5] * u.mm, radius=1 * u.inch)
    body = vp.Body(shape=ball, force=[0, 0, 2] * u.lbf, angular_velocity=(0, 0, 60 * u.rpm))
    assert (body.force[2], body.angular_velocity[2]) == approx((2 * POUND_FORCE, 2 * math.pi))
    # A quantity means what its registry says, though a case file's barrel has 42 gallons.
    assert Unit("m^3/s").convert(1 * u.barrel / u.s, {}) == approx(31.5 * GALLON)
    with pytest.raises(vp.InputError, match=r"^viscosity: .*'Pa' is the unit of a stress"):
        vp.Newtonian(viscosity=1 * u.psi)


def test_the_oldest_pint_that_may_be_installed():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (least,) = [each[6:] for each in project["dependencies"] if each.startswith("pint>=")]
    assert tuple(map(int, least.split("."))) >= (0, 24, 4)


OILFIELD = {
    "domain": {"lower": "[-4.5, -4.5] in", "upper": ["4.5 in", "0.375 ft"]},
    "fluid": {
        "model": "herschel-bulkley",
        "yield_stress": "15 lbf/(100 ft^2)",
        "consistency": "1.2 lbf s^n/(100 ft^2)",
        "flow_index": 0.6,
        "density": "10 ppg",
    },
    "bodies": [
        {"shape": "circle", "center": [0, 0], "radius": "4 1/4 in", "fluid_inside": True},
        {"shape": "circle", "center": [0, "-1 in"], "radius": "2.5 in", "name": "pipe"}
        | {"angular_velocity": "12 rpm"},
    ],
}
METRIC = {
    "domain": {"lower": [-0.1143, -0.1143], "upper": [0.1143, 0.1143]},
    "fluid": {
        "model": "herschel-bulkley",
        "yield_stress": 15 * OILFIELD_STRESS,
        "consistency": 1.2 * OILFIELD_STRESS,
        "flow_index": 0.6,
        "density": 10 * POUND / GALLON,
    },
    "bodies": [
        {"shape": "circle", "center": [0, 0], "radius": 0.10795, "fluid_inside": True},
        {"shape": "circle", "center": [0, -0.0254], "radius": 0.0635, "name": "pipe"}
        | {"angular_velocity": 0.4 * math.pi},
    ],
}


def test_a_drilling_case_gives_one_answer_in_oilfield_units_and_in_si():
    oilfield, metric = (vp.solve(vp.Case(**table), n=12) for table in (OILFIELD, METRIC))
    assert (oilfield.case.units, metric.case.units) == ("SI", None)
    assert oilfield.bodies["pipe"].torque == approx(metric.bodies["pipe"].torque, rel=1e-6)
    assert oilfield.bodies["pipe"].force == approx(metric.bodies["pipe"].force, rel=1e-6)
    for words in "torque per length (N m/m)", "tip speed 0.0798 m/s", "1/s":
        assert words in oilfield.table() and words not in metric.table()


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        (
            "fluid.yield_stress",
            "15 m",
            "should be a stress, in Pa or the like",
        ),
        ("fluid.consistency", "2 Pa s", "in Pa s^0.6"),
        ("fluid.consistency", "2 Pa s^0.5", "in Pa s^0.6"),
        ("fluid.regularization", "1 rpm", "a strain rate"),
        ("fluid.density", "20 degC", "degC"),
        ("fluid.gravity", [0, "-9.81 m/s"], "an acceleration"),
        ("time.max_steps", "1 mm", "a pure number"),
        ("bodies.1.angular_velocity", "2 Hz", "rev/s"),
        ("bodies.1.angular_velocity", "120 1/min", "rev/s"),
        ("bodies.1.force", [0, "1 N"], "per length"),
        ("bodies.1.radius", "2 furlongs!", "no unit"),
        ("bodies.1.radius", "2 mm + 3 mm", "no unit"),
        ("bodies.1.radius", "5 ft 3 in", "no unit"),
        ("bodies.1.radius", "1 m^9^9^9", "no unit"),
        ("bodies.1.radius", "2,5 in", "should be a number"),
        ("bodies.1.radius", "-2 in", "greater than 0"),
    ],
)
def test_a_wrong_unit_is_refused_by_its_key(key, value, words):
    with pytest.raises(vp.InputError) as refusal:
        vp.cases.load(vp.Case(**METRIC), {"time.end": 1, key: value})
    assert refusal.value.key == key and words in refusal.value.problem


def test_loads_are_per_length_in_2d_only():
    disc, ball = (vp.Sphere(center=[0] * dimension, radius=1) for dimension in (2, 3))
    assert vp.Body(shape=disc, force="[0, 2] N/mm", torque="3 mN m/m").force == (0, 2000)
    assert vp.Body(shape=ball, torque=[0, 0, "3 mN m"]).torque == (0, 0, 0.003)


def test_formulas_and_names_keep_their_meaning():
    face = vp.Boundary(type="velocity", value=["1/t", "2 % 3", "5 mm/s"])
    assert face.value == ("1/t", 2, 0.005)
    assert vp.Boundary(type="velocity", value=["1e3*x", "2/e"]).value == ("1e3*x", 2 / math.e)
    case = vp.cases.load("cylinder", {"bodies.0.name": "5 mm", "bodies.0.rotate": "30 deg"})
    assert (case.bodies[0].name, case.units) == ("5 mm", None)


def test_a_case_stays_in_si(tmp_path):
    key, (first, _) = values.variation("bodies.0.radius=400mm, 0.3 m")
    case = vp.cases.load("cylinder", {key: first})
    assert case.bodies[0].shape.radius == 0.4
    (tmp_path / "case.toml").write_text(vp.cases.to_toml(case))
    ball = vp.Sphere(center=(2, 3), radius=pint.UnitRegistry().Quantity(40, "cm"))
    copies = [
        vp.cases.load(tmp_path / "case.toml"),
        vp.cases.load(case, {"fluid.viscosity": 2}),
        unpack(*pack(case)),
        pickle.loads(pickle.dumps(case)),
        case.replace(bodies=[vp.Sphere(center=(2, 3), radius=0.4)]),
        vp.cases.cylinder().replace(bodies=[ball.translated((0, 0))]),
    ]
    assert {(each.units, each.bodies[0].shape.radius) for each in copies} == {("SI", 0.4)}


def test_every_number_of_a_case_has_a_unit_or_is_pure():
    tables = [vp.Domain, vp.Grid, vp.Time, vp.Initial, vp.Reference, vp.Body, vp.Boundary, Rotation]
    tables += [shape for kind, shape in SHAPES.items() if kind != "tracked"]  # only runs write it
    tables += [vp.Bingham, vp.HerschelBulkley, vp.SouzaMendesDutra]
    unmarked = {
        key
        for table in tables
        for key, field in table.model_fields.items()
        if "float" in str(field.annotation) and key not in (*_units(table), "given_loads")
    }
    assert unmarked <= {"accuracy", "axis", "direction", "flow_index", "function", "index"}


def test_pint_is_not_imported_for_bare_numbers():
    code = "import sys, cutfem_vp as vp; vp.cases.load('cylinder'); print('pint' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
