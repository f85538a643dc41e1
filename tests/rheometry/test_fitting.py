import json
import tomllib

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.signal import lfilter

import cutfem_vp as vp
from benchmarks.validation.fit_coverage import FLUIDS, coverage, stress
from cutfem_vp.cases.storage import pack, unpack
from cutfem_vp.cli import main

RATES = np.geomspace(0.01, 300, 25)


def noisy(model, rates=RATES, noise=0.02, seed=0):
    scatter = 1 + noise * np.random.default_rng(seed).standard_normal(len(rates))
    return {"rate [1/s]": rates, "stress [Pa]": stress(model, rates) * scatter}


@pytest.mark.parametrize("model", FLUIDS)
def test_the_simplest_model_that_fits_is_chosen(model):
    assert vp.fit(noisy(model)).fluid.model == model
    exact = vp.fit(noisy(model, noise=0)).summary()["fluid"]
    assert exact.pop("model") == model and exact == approx(FLUIDS[model], rel=1e-6)


@pytest.mark.parametrize("model", FLUIDS)
def test_the_intervals_hold_the_truth_19_times_in_20(model):
    shares = coverage(model, RATES, noise=0.02, curves=200)
    assert 0.9 <= min(shares.values()) < 0.995  # three deviations are 0.046


POLYMERS = {
    "a long plateau": lambda rate: 5 / (1 + (rate / 80) ** 0.6),
    "a sharp bend": lambda rate: 5 * (1 + (rate / 20) ** 2) ** -0.4,
    "two plateaus": lambda rate: 0.0035 + 0.0525 * (1 + (3.3 * rate) ** 2) ** -0.32,
}


@pytest.mark.parametrize("name", POLYMERS)
def test_a_polymer_solution_gets_no_yield_stress(name):
    viscosity = POLYMERS[name]
    for noise in np.random.default_rng(0).normal(1, 0.02, (5, len(RATES))):
        fluid = vp.fit({"rate": RATES, "viscosity": viscosity(RATES) * noise}).fluid
        assert fluid.yield_limit == 0
        assert fluid.zero_shear_viscosity == approx(viscosity(0), rel=0.06)
        assert (fluid.infinite_shear_viscosity > 0) == (name == "two plateaus")


def test_both_plateaus_are_found():
    found = vp.fit({"rate": RATES, "viscosity": POLYMERS["two plateaus"](RATES)})
    assert tomllib.loads(found.table())["fluid"] == {
        "model": "carreau-yasuda",
        "zero_shear_viscosity": 0.056,
        "infinite_shear_viscosity": 0.0035,
        "time_constant": 3.3,
        "flow_index": 0.36,
        "transition_index": 2,
        "measured": {"rates": ["0.01 1/s", "300 1/s"]},
    }


def test_a_gel_that_starts_up_elastically_keeps_its_yield_stress():
    """The sharp end of that start suits Carreau and Yasuda's law better."""
    rates = np.geomspace(1e-3, 100, 40)
    stresses = np.minimum(1200 * rates, 11 + 3.8 * rates**0.45)
    fluid = vp.fit({"rate": rates, "stress": stresses}).fluid
    assert fluid.yield_limit == approx(11, rel=0.15)


def test_a_case_gets_a_model_that_takes_its_own_keys(tmp_path):
    table = np.column_stack(list(noisy("casson").values()))
    np.savetxt(tmp_path / "curve.csv", table, "%.6g", ",", header="rate [1/s],tau [Pa]")
    box, fluid = {"lower": [0, 0], "upper": [1, 1]}, {"data": tmp_path / "curve.csv"}
    assert vp.Case(domain=box, fluid=fluid).fluid.model == "casson"
    assert vp.Case(domain=box, fluid=fluid | {"rate_floor": 1e-6}).fluid.model == "herschel-bulkley"


def test_the_uncertainty_of_crosss_index_stays_inside_its_range():
    measured = {"rates": [0.01, 10], "uncertainty": [{"thinning_index": 0.1}]}
    law = FLUIDS["cross"] | {"thinning_index": 0.95, "body_force": (1, 0), "measured": measured}
    box = {"lower": (0, -1), "upper": (0.5, 1), "periodic": "x"}
    study = vp.uncertainty(vp.Case(domain=box, fluid=vp.Cross(**law)), n=16)
    assert [shift.fluid.thinning_index for shift in study.shifts] == approx([0.85])


def test_errors_that_drift_bring_a_warning_and_wider_intervals():
    """Each point keeps 0.8 of the last one's error. Taken as independent, half would miss."""
    rates, held = np.geomspace(0.01, 300, 60), 0
    for shocks in np.random.default_rng(0).normal(0, 0.012, (60, 80)):
        drift = lfilter([1], [1, -0.8], shocks)[20:]
        data = {"rate": rates, "stress": stress("bingham", rates) * (1 + drift)}
        found = vp.fit(data, "bingham")
        held += found.intervals["yield_stress"][0] < 10 < found.intervals["yield_stress"][1]
    assert held > 0.75 * 60 and "misses the data systematically" in found.warnings[-1]


def test_a_plateau_that_the_data_do_not_reach_has_no_upper_bound():
    found = vp.fit(noisy("herschel-bulkley", seed=2), "souza-mendes-dutra")
    assert found.intervals["zero_shear_viscosity"][1] == np.inf
    assert "do not fix zero_shear_viscosity" in found.warnings[0]


def test_a_yield_stress_far_below_the_data_is_called_an_extrapolation():
    (warning,) = vp.fit(noisy("herschel-bulkley", np.geomspace(5, 1000, 25), 0.005)).warnings
    assert "the yield stress is an extrapolation" in warning
    assert vp.fit(noisy("herschel-bulkley")).warnings == []


@pytest.mark.parametrize("model", ["power-law", "bingham", "herschel-bulkley"])
def test_dial_readings_give_the_fluid_and_its_true_rates(model):
    """The readings are made by integrating the rate over the radius. At 3 rpm a plug forms."""
    limit, factor, index = {"power-law": (0, 0.8, 0.5), "bingham": (9, 0.02, 1)}.get(
        model, (9, 0.1, 0.7)
    )
    bob, rotor = 17.245, 18.415

    def rate(radius, wall):
        return (max(wall * (bob / radius) ** 2 - limit, 0) / factor) ** (1 / index)

    def rpm(wall):
        reach = min(rotor, bob * np.sqrt(wall / limit)) if limit else rotor
        return quad(lambda radius: rate(radius, wall) / radius, bob, reach)[0] * 30 / np.pi

    speeds = [600, 300, 200, 100, 6, 3]
    walls = [brentq(lambda wall, n=n: rpm(wall) - n, limit + 1e-9, 100) for n in speeds]
    found = vp.fit({"rpm": speeds, "dial": np.array(walls) / 0.5107})
    assert found.fluid.model == model
    assert found.fluid.yield_limit == approx(limit, rel=1e-3)
    assert [p["rate"] for p in found.points()] == approx([rate(bob, w) for w in walls], rel=1e-3)


CHANNEL = """
domain = { lower = [0, -0.01], upper = [0.005, 0.01], periodic = "x" }
[fluid]
data = "lab\\\\curve.csv"
body_force = [2000, 0]
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "lab").mkdir()
    table = np.column_stack(list(noisy("bingham").values()))
    np.savetxt(tmp_path / "lab" / "curve.csv", table, "%.6g", ",", header="rate [1/s],tau [Pa]")
    (tmp_path / "channel.toml").write_text(CHANNEL)
    return tmp_path


def test_the_command_prints_a_table_to_paste_and_writes_a_picture(folder, capfd):
    line = ["fit", str(folder / "lab" / "curve.csv"), "--out", str(folder / "fit")]
    assert main(line) == 0
    pasted = tomllib.loads(capfd.readouterr().out)
    case = vp.Case(domain={"lower": [0, 0], "upper": [1, 1]}, **pasted)
    assert (case.units, case.fluid.model, case.fluid.measured.rates) == (
        "SI",
        "bingham",
        (0.01, 300),
    )
    summary = json.loads((folder / "fit" / "fit.json").read_text())
    low, high = summary["intervals"]["yield_stress"]
    assert low < FLUIDS["bingham"]["yield_stress"] < high and summary["rms"] == approx(0.02, 0.3)
    assert case.fluid.yield_stress == approx(summary["fluid"]["yield_stress"], rel=1e-4)
    assert (folder / "fit" / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert main(line) == 2 and "exists already" in capfd.readouterr().err


def test_a_case_is_fitted_as_it_is_read_and_keeps_the_parameters(folder):
    case = vp.cases.load(folder / "channel.toml")
    assert case.fluid == vp.fit(folder / "lab" / "curve.csv").fluid.replace(body_force=(2000, 0))
    settings = {"fluid.data.rates": [1, 100], "fluid.yield_stress": "0.1 mbar"}
    other = vp.cases.load(folder / "channel.toml", settings)
    assert other.fluid.yield_stress == 10 and other.fluid.measured.rates[0] > 1
    assert "the case's own yield_stress" in other.warnings[-1]
    (folder / "lab" / "curve.csv").unlink()
    (folder / "kept.toml").write_text(vp.cases.to_toml(case))
    assert vp.cases.load(folder / "kept.toml") == unpack(*pack(case)) == case
    assert case.units == "SI"
    with pytest.raises(vp.InputError, match=r"^fluid\.data: .*curve\.csv: does not exist"):
        vp.cases.load(folder / "channel.toml")


def test_a_run_warns_of_dissipation_beyond_the_data(folder):
    case = vp.cases.load(folder / "channel.toml")
    assert vp.solve(case, n=32).warnings == []
    # Dissipation per volume is stress x rate, and the stress is linear across the channel.
    limit, viscosity = case.fluid.yield_stress, case.fluid.viscosity

    def up_to(stress):
        return quad(lambda s: s * (s - limit), limit, stress)[0]

    share = 1 - up_to(17) / up_to(20)
    narrow = case.fluid.replace(measured={"rates": [0.01, (17 - limit) / viscosity]})
    (warning,) = vp.solve(case.replace(fluid=narrow), n=64).warnings
    assert float(warning.partition("%")[0]) == approx(100 * share, abs=3)
    assert warning.endswith("measure at higher rates")


def test_the_fits_uncertainty_reaches_the_flow_rate(folder):
    """Against the scatter of the exact flow rate over many measured curves."""

    def flow_rate(fluid):
        plug = fluid.yield_stress / 20
        return 2 * 20 * 0.01**2 / (3 * fluid.viscosity) * (1 - 1.5 * plug + 0.5 * plug**3)

    case = vp.cases.load(folder / "channel.toml")
    study = vp.uncertainty(case, n=32, directory=folder / "study")
    value, spread = study.estimates["flow_rate"]
    assert value == approx(flow_rate(case.fluid), rel=5e-3)
    others = [flow_rate(vp.fit(noisy("bingham", seed=s), "bingham").fluid) for s in range(150)]
    own_noise = vp.fit(noisy("bingham")).rms * np.sqrt(25 / 23)
    assert spread == approx(2.07 * np.std(others) * own_noise / 0.02, rel=0.15)  # t for 23 degrees
    assert "flow rate" in study.table() and (folder / "study" / "uncertainty.html").exists()
    with pytest.raises(vp.InputError, match="fit the fluid in the case"):
        vp.uncertainty(vp.cases.cylinder())


@pytest.mark.parametrize(
    "viscosity",
    [
        lambda rate: 5 / (1 + rate**0.5),
        lambda rate: 5 * (1 + rate**0.6) ** -1.25,
        lambda rate: 0.002 + 5 * (1 + rate**2) ** -0.45,
        lambda rate: 0.002 + 5 * (1 + rate**2) ** -0.25,
    ],
)
def test_a_polymer_above_its_plateau_gets_no_yield_stress_without_a_warning(viscosity):
    rates = np.geomspace(100, 1e5, 25)
    for seed in range(2):
        noise = np.random.default_rng(seed).normal(1, 0.01, len(rates))
        found = vp.fit({"rate": rates, "viscosity": viscosity(rates) * noise})
        assert not found.fluid.yield_limit or "polymer solution" in " ".join(found.warnings)
