"""Steady fields against exact solutions: each form, each condition, and each way to fail."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import cutfem_vp as vp
from benchmarks.references import carried
from tests.steady.helpers import disc, tube

WATER, PASTE = vp.Newtonian(viscosity=1), vp.Bingham(viscosity=1, yield_stress=1)


def channel(fluid=WATER, **keys):
    """Three long and one wide, at a mean speed of one."""
    return vp.Case(
        domain={"lower": (0, 0), "upper": (3, 1)},
        fluid=fluid,
        boundaries={"x_lower": {"type": "flow-rate", "value": 1}, "x_upper": "outflow"},
        **keys,
    )


def slot(fluid, **keys):
    """Endless, between y = -1 and 1."""
    return vp.Case(domain={"lower": (0, -1), "upper": (1, 1), "periodic": "x"}, fluid=fluid, **keys)


@pytest.mark.parametrize("condition", carried.CONDITIONS)
def test_a_field_is_of_third_order_on_a_cut_wall(condition):
    results = [vp.solve(carried.manufactured(condition), n=n) for n in (12, 24)]
    coarse, fine = map(carried.manufactured_error, results)
    assert coarse / fine > 2**2.7


def test_natural_convection_has_de_vahl_daviss_nusselt_number():
    result = vp.solve(carried.heated_square(1e4))
    flux, bar = result.carried["temp"].flux, result.error_bars["fields.temp.flux.x_upper"]
    assert abs(flux["x_upper"] - carried.DE_VAHL_DAVIS[1e4]) < bar < 0.012
    assert flux["x_lower"] == approx(-flux["x_upper"], rel=1e-5)


def test_a_gel_conducts_until_its_onset():
    case = carried.heated_square(1, yield_stress=1)
    assert 1 / vp.onset(case, accuracy=0.02).load_factor == approx(1 / 32, rel=0.02)


@pytest.mark.parametrize("form", ["axisymmetric", "section", "3D"])
def test_a_pipe_has_the_nusselt_number_of_a_given_flux(form):
    """Developed flow takes up heat in proportion to its speed."""
    ends = {"lower": (-1.1, -1.1, 0), "upper": (1.1, 1.1, 0.5), "periodic": "z"}
    case = vp.Case(
        domain=ends,
        fluid=WATER.replace(body_force=(0, 0, 8)),
        bodies=[tube(name="pipe", center=(0.05, 0, 0))],
        fields={"temp": {"diffusivity": 1, "source": "w", "on": {"pipe": 0}}},
        outputs={"bulk": {"mean": "w * temp"}},
    )
    result = vp.solve(case, n=16, section=form == "section", axisymmetric=form == "axisymmetric")
    assert form in result.summary()["settings"]["form"]
    assert 1 / result.outputs["bulk"] == approx(48 / 11, rel=2e-3)
    assert result.carried["temp"].flux["pipe"] == approx(np.pi / 2, rel=2e-3)


def self_heating(force):
    heat = {"diffusivity": 1, "source": "stress * strain_rate", "on": {"y_lower": 0, "y_upper": 0}}
    return slot(vp.Newtonian(viscosity="exp(-temp)", body_force=(force, 0)), fields={"temp": heat})


def test_a_source_that_grows_settles_below_frank_kamenetskiis_limit_and_runs_away_above_it():
    def case(rate):
        on = {"y_lower": 0, "y_upper": 0}
        heat = {"diffusivity": 1, "source": f"{rate} * exp(temp)", "on": on}
        return slot(WATER.replace(body_force=(1, 0)), fields={"temp": heat})

    root = brentq(lambda a: 2 * (a / np.cosh(a)) ** 2 - 0.8, 0, 1.19)
    assert vp.solve(case(0.8), n=16).carried["temp"].max == approx(2 * np.log(np.cosh(root)), 1e-3)
    for runaway in case(0.95), self_heating(2.5):
        result = vp.solve(runaway, n=12, check=False)
        assert result.status == "failed" and "'temp' runs away" in result.message


def test_the_heat_of_shear_is_the_pumps_work():
    result = vp.solve(self_heating(2), n=16)
    assert result.flow_rate > 1.1 * 4 / 3
    assert sum(result.carried["temp"].flux.values()) == approx(2 * result.flow_rate, rel=1e-4)


def test_a_law_may_vary_with_place():
    result = vp.solve(slot(vp.Newtonian(viscosity="1 + y^2", body_force=(1, 0))), n=16)
    assert result.flow_rate == approx(2 - np.pi / 2, rel=1e-4)
    gel = slot(vp.Bingham(viscosity=1, yield_stress="1 + 4 * y^2", body_force=(1, 0)))
    assert vp.onset(gel).load_factor == approx(4, rel=5e-3)


class Thickened(vp.Fluid):
    model = "thickened-by-a-field"
    level: float

    def apparent_viscosity(self, rate):
        return self.level + 0 * rate


def test_a_users_law_feels_a_field_and_a_file_keeps_it(tmp_path):
    """The field is y, so that the viscosity is that of the test above."""
    line = {"diffusivity": 1, "on": {"y_lower": -1, "y_upper": 1}}
    result = vp.solve(slot(Thickened(level="1 + c^2", body_force=(1, 0)), fields={"c": line}), n=16)
    assert result.flow_rate == approx(2 - np.pi / 2, rel=1e-4)
    result.save(tmp_path / "it.vtkhdf")
    stored = vp.load_result(tmp_path / "it.vtkhdf")
    fields = stored.sample([(0.5, 0.5)])
    assert (fields["c"], fields.viscosity) == approx((0.5, 1.25), rel=5e-3)
    assert stored.carried == result.carried
    vp.plot.panels(stored, show=["c"]).save(tmp_path / "it.png")


def test_two_fields_pass_through_ports():
    """The flow carries out all that enters, and the mean age there is the volume over the flow."""
    parts = [vp.Box(lower=(0, 0), upper=(4, 1)), vp.Box(lower=(1, 0), upper=(2, 2.3))]
    case = vp.Case(
        fluid=vp.Newtonian(viscosity="1 + c"),
        bodies=[{"shape": "union", "parts": parts, "fluid_inside": True}],
        ports=[
            {"name": "a", "at": (0, 0.5), "type": "flow-rate", "value": 1},
            {"name": "b", "at": (1.5, 2.3), "type": "flow-rate", "value": 0.5},
            {"name": "out", "at": (4, 0.5), "type": "outflow"},
        ],
        fields={"c": {"on": {"b": 1}}, "age": {"source": 1, "diffusivity": 0.01}},
    )
    c, age = vp.solve(case, n=8).carried.values()
    assert (c.flux["out"], age.flux["out"], c.min, c.max) == approx((0.5, 5.3, 0, 1), rel=1e-4)


def test_a_mirror_changes_nothing():
    bodies = [disc((1, 0.25), 0.1, name="a"), disc((1, 0.75), 0.1, name="b")]
    whole = channel(bodies=bodies, fields={"c": {"diffusivity": 0.1, "on": {"a": 1, "b": 1}}})
    half = whole.replace(domain=whole.domain.replace(mirror="y"))
    first, second = (vp.solve(case, n=4).carried["c"] for case in (whole, half))
    assert second.flux == approx(first.flux, rel=1e-3, abs=1e-9)


def test_the_grid_follows_a_front():
    result = vp.solve(channel(fields={"c": {"on": {"x_lower": "y > 0.5"}}}))
    assert result.sample([(2.5, 0.45), (2.5, 0.55)])["c"] == approx([0, 1], abs=0.02)


def test_a_value_with_no_limit_is_named():
    assert "piles up" in vp.solve(channel(fields={"age": {"source": 1}}), n=6).warnings[0]
    jump = {"diffusivity": 1, "on": {"x_lower": 0, "y_lower": 1}}
    assert "jumps where" in vp.solve(channel(fields={"c": jump}), n=6).warnings[0]
    closed = vp.cases.cavity(reynolds=0).replace(fields={"age": {"source": 1, "diffusivity": 1}})
    assert "'age' has no steady state" in vp.solve(closed, n=8, check=False).message


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"fluid": vp.Newtonian(viscosity="1 - x")}, r"fluid.viscosity: is -\S+ at \("),
        (
            {"fluid": vp.Newtonian(viscosity="1 - c"), "fields": {"c": {"initial": 2}}},
            r"fluid.viscosity: is -1",
        ),
        ({"fluid": vp.Newtonian(viscosity="1 + temp")}, "fluid.viscosity: .*temp"),
        ({"fields": {"c": {"on": {"y_lower": {"flux": 1}}}}}, "diffusivity"),
        ({"fields": {"c": {"diffusivity": 1, "on": {"lid": 1}}}}, "lid"),
        ({"fields": {"speed": {}}}, "speed"),
    ],
)
def test_what_cannot_be_is_refused(keys, words):
    with pytest.raises(vp.InputError, match=words):
        vp.solve(channel(**keys), n=4)


def test_dolfinx_agrees_on_a_paste_that_a_disc_warms():
    heat = {"diffusivity": 0.05, "on": {"hot": {"transfer": 0.5, "outside": 1}}}
    case = channel(
        PASTE.replace(yield_stress="2 - temp", viscosity="exp(-temp)", regularization=0.1),
        bodies=[disc((1, 0.4), 0.2, name="hot")],
        fields={"temp": heat},
    )
    ours, theirs = vp.solve(case, n=12), vp.solve(case, "dolfinx", n=6)
    assert ours.pressure_drop == approx(theirs.pressure_drop, rel=0.01)
    assert ours.carried["temp"].flux == approx(theirs.carried["temp"].flux, rel=0.01, abs=1e-6)


def test_the_ready_made_tube_carries_off_its_heat():
    case = vp.cases.load("heated-tube", {"length": "50 mm"})
    result = vp.solve(case, n=16)
    given = case.parameters
    warmed = given["density"] * given["heat_capacity"] * (result.outputs["outlet_kelvin"] - 293.15)
    work = given["flow"] * result.pressure_drop
    assert given["flow"] * warmed == approx(result.outputs["heating_watts"] + work, rel=1e-4)
