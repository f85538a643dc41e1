"""Sensitivities, goal seek and calibration, against exact flows."""

import json

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from benchmarks import gmsh_models
from cutfem_vp.cli import main
from cutfem_vp.studies.keys import Family
from cutfem_vp.studies.search import Search

PIPE = """
[parameters]
bore = "20 mm"
strength = "1 Pa"
[domain]
lower = [-0.013, -0.013, 0]
upper = [0.013, 0.013, 0.0025]
periodic = ["z"]
[fluid]
model = "bingham"
viscosity = 1
yield_stress = "strength"
body_force = [0, 0, 500]
[[bodies]]
shape = "cylinder"
center = [0, 0, 0]
radius = "bore / 2"
fluid_inside = true
[outputs]
core = { value = "w", at = [0, 0, 0] }
"""


def buckingham(bore=0.02, strength=1.0, viscosity=1.0, gradient=500.0):
    plug = 4 * strength / (gradient * bore)
    return np.pi * gradient * bore**4 / (128 * viscosity) * (1 - 4 * plug / 3 + plug**4 / 3)


def slope(function, key, value):
    return (function(**{key: value * 1.0001}) - function(**{key: value * 0.9999})) / (2e-4 * value)


def slot(push=4.0, strength=1.0, thickness=1.0, gap=2.0, friction=None):
    wall = {"type": "wall"} | ({"slip": {"friction": friction}} if friction else {})
    return vp.Case(
        domain={"lower": (0, 0), "upper": (0.5, gap), "periodic": "x"},
        fluid=vp.Bingham(viscosity=thickness, yield_stress=strength, body_force=(push, 0)),
        boundaries={"default": wall},
    )


def slot_flow(push=4.0, strength=1.0, thickness=1.0, gap=2.0, friction=np.inf):
    plug = np.minimum(2 * strength / (push * gap), 1)
    sheared = push * gap**3 / (12 * thickness) * (1 - 1.5 * plug + 0.5 * plug**3)
    return sheared + push * gap**2 / (2 * friction)


@pytest.fixture
def pipe(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pipe.toml").write_text(PIPE)
    return "pipe.toml"


def command(capfd, *words):
    status = main([*words, "--json", "--quiet"])
    return status, json.loads(capfd.readouterr().out)


def test_the_derivatives_of_buckinghams_flow(pipe, capfd):
    def core(bore=0.02, strength=1.0):
        return 500 / 4 * (bore / 2 - 2 * strength / 500) ** 2

    status, found = command(capfd, "sensitivity", pipe, "--of", "flow_rate,core", "--out", "out")
    assert status == 0 and len(found["runs"]) == 1
    slopes = found["sensitivities"]
    for key, value in ("bore", 0.02), ("strength", 1.0):
        assert slopes["flow_rate"][key] == approx(slope(buckingham, key, value), rel=3e-3)
        assert slopes["outputs"]["core"][key] == approx(slope(core, key, value), rel=5e-3)
    assert list(found["percent_per_percent"]["flow_rate"]) == ["bore", "strength"]


def test_an_output_that_jumps_is_differenced(pipe):
    plug = {"outputs.plug": {"integral": "1 - yielded"}}
    study = vp.sensitivity(pipe, "strength", of="plug", n=48, settings=plug)
    assert study.gradient() == approx([2 * np.pi * 0.004**2 * 0.0025], rel=0.1)
    assert "(differences)" in study.table()


def test_derivatives_to_drives_slip_and_the_box():
    values = {"push": 4.0, "strength": 1.0, "thickness": 1.0, "gap": 2.0, "friction": 5.0}
    study = vp.sensitivity(slot, settings={"friction": 5.0}, of="flow_rate")
    exact = [slope(lambda **one: slot_flow(**values | one), *pair) for pair in values.items()]
    assert study.gradient("flow_rate") == approx(exact, rel=3e-3) and len(study.runs) == 1


def test_the_derivatives_of_a_slanted_slit_between_ports():
    def end(sign):
        return [f"{sign} * length / 2 * cos(tilt)", f"{sign} * length / 2 * sin(tilt)"]

    corners = {"lower": ["-length / 2", "-gap / 2"], "upper": ["length / 2", "gap / 2"]}
    case = vp.Case(
        parameters={"length": 3, "gap": 1, "tilt": "30 deg"},
        fluid=vp.Newtonian(viscosity=1),
        bodies=[{"shape": "box", "rotate": "tilt", "fluid_inside": True} | corners],
        ports=[{"at": end(-1), "type": "flow-rate", "value": 1}, {"at": end(1), "type": "outflow"}],
    )
    percents = vp.sensitivity(case).percents("pressure_drop")
    assert percents == approx({"length": 1, "gap": -3, "tilt": 0}, abs=0.01)


def test_the_onset_has_derivatives(pipe):
    study = vp.sensitivity(vp.onset(vp.cases.load(pipe, {"outputs": {}})))
    assert study.percents("load_factor") == approx({"bore": -1, "strength": 1}, abs=2e-3)
    assert study.percents("critical_yield_stress") == approx({"bore": 1, "strength": 0}, abs=2e-3)


def test_a_key_that_breaks_the_symmetry():
    tube = {"shape": "cylinder", "center": [0, 0, 0], "radius": 1, "fluid_inside": True}
    case = vp.Case(
        domain={"lower": [-1.2, -1.2, 0], "upper": [1.2, 1.2, 1], "periodic": "z", "mirror": "x"},
        fluid=vp.Newtonian(viscosity=1, body_force=(0, 0, 4)),
        bodies=[tube],
        outputs={"aside": {"value": "w", "at": [0.5, 0, 0.5]}},
    )
    study = vp.sensitivity(case, ["bodies.0.center.0", "bodies.0.radius"], of="aside", n=24)
    assert study.gradient() == approx([1, 2], rel=2e-3)  # w = R^2 - (x - centre)^2


def test_seek_finds_the_bore_with_a_bar_that_holds(pipe, capfd):
    target = f"flow_rate={1e6 * buckingham(0.016)} mL/s"
    status, found = command(
        capfd, "seek", pipe, "--vary", "bore", "--target", target, "--set", "outputs={}"
    )
    assert status == 0 and found["flow_rate"] == approx(buckingham(0.016), rel=5e-3)
    assert abs(found["found"]["bore"] - 0.016) <= found["error_bars"]["found.bore"] < 3e-5


def test_seek_starts_from_rest_and_says_when_nothing_moves():
    study = vp.seek(slot, "push", "flow_rate", slot_flow(push=3), settings={"push": 0.5}, n=16)
    assert study.found == approx(3, rel=5e-3)
    study = vp.seek(slot, "push", "flow_rate", 1, between=(0.5, 0.8), n=8)
    assert study.found is None and not study.converged and "found" not in study.summary()
    assert "at rest over the whole range" in study.message and "nearest is 0" in study.message


@pytest.mark.parametrize(
    ("miss", "root"),
    [
        (lambda x: max(x - 3, 0) ** 2 - 1, 4),  # flat where it starts
        (lambda x: None if x > 0.1 else x + 2, -2),
        (lambda x: 1.2 - abs(x + 0.5) / 4 if x < -0.5 else 1 + np.exp(-x) / 9, -5.3),
        (lambda x: (x - 1) ** 2 + 1, None),
    ],
)
def test_the_search_passes_plateaus_holes_and_turns(miss, root):
    search = Search(0.0, (-6, 6), 1e-3, tries_limits=True)
    assert search.run(miss) == (root is not None)
    assert search.root == approx(root, abs=5e-3) if root else search.best == approx(1, abs=0.1)


def test_calibration_reads_a_fluid_back_and_resumes(tmp_path):
    pushes = np.array([2.0, 3, 5, 9])
    flows = slot_flow(pushes, strength=0.7, thickness=2)
    rows = "".join(f"{push};{flow:.6f};ok\n" for push, flow in zip(pushes, flows, strict=True))
    (tmp_path / "data.csv").write_text("Rig 2\npush;flow_rate;note\n" + rows.replace(".", ","))
    arguments = slot, tmp_path / "data.csv", ["strength", "thickness"]
    start = {"settings": {"strength": 0.4}, "n": 24, "directory": tmp_path / "fit"}
    study = vp.calibrate(*arguments, **start)
    assert study.found == approx({"strength": 0.7, "thickness": 2}, rel=5e-3)
    assert study.converged and study.rms < 2e-3 and not study.warnings
    stages = []
    again = vp.calibrate(*arguments, **start, progress=lambda report: stages.append(report.stage))
    assert again.found == study.found and all("finished earlier" in stage for stage in stages)


def test_calibration_says_what_the_data_cannot_tell_apart():
    data = {"gap": [1, 2, 3], "flow_rate": slot_flow(5, 0, 2, np.array([1.0, 2, 3]))}
    study = vp.calibrate(slot, data, ["push", "thickness"], settings={"strength": 0}, n=8)
    assert any("cannot tell push and thickness apart" in text for text in study.warnings)
    assert study.found["push"] / study.found["thickness"] == approx(2.5, rel=2e-3)
    assert study.intervals["thickness"] == (0, np.inf)


def test_one_measured_answer_is_enough(tmp_path):
    (tmp_path / "data.csv").write_text(f"flow_rate\n{slot_flow(strength=0.7)}\n")
    study = vp.calibrate(slot, tmp_path / "data.csv", "strength", n=24)
    assert study.found == approx({"strength": 0.7}, rel=5e-3)


def test_a_column_of_keys_that_holds_no_numbers_is_not_passed_over():
    data = {"gap": ["1 m", "2 m", "3 m"], "push": [3, 4, 5], "flow_rate": [0.1, 1, 5]}
    with pytest.raises(vp.InputError, match="gap: has no numbers"):
        vp.calibrate(slot, data, "thickness")


def test_a_difference_to_one_side_is_exact_for_a_straight_line():
    def capped(push=4.0):
        if push > 4:
            raise vp.InputError("push", "is too great")
        return slot(push=8 - push, strength=0)

    study = vp.sensitivity(capped, solver="dolfinx", of="flow_rate", n=4)
    assert study.gradient() == approx([-2 / 3], rel=1e-3)


def test_a_key_that_is_zero_is_changed_by_the_scale_of_its_case():
    """The whole fluid would be at rest at a yield stress of 0.004."""
    study = vp.sensitivity(
        slot(strength=0, thickness=1e-3, gap=2e-3).replace(
            domain={"lower": (0, 0), "upper": (1e-3, 2e-3), "periodic": "x"}
        ),
        "fluid.yield_stress",
        "dolfinx",
        n=8,
    )
    assert study.gradient("flow_rate") == approx([-1e-3], rel=0.01)


def test_the_groups_of_a_mesh_have_keys(tmp_path):
    with gmsh_models.model(tmp_path / "slit.msh", 2, 0.5) as (occ, name):
        occ.addRectangle(0, -1, 0, 4, 2)
        name(Inlet=lambda x, y, z: x < 1e-6, outlet=lambda x, y, z: x > 3.99, walls=lambda *_: True)
    ends = {"Inlet": {"type": "flow-rate", "value": 2}, "outlet": "outflow"}
    fluid = vp.Newtonian(viscosity=1)
    case = vp.Case(domain={"mesh": tmp_path / "slit.msh"}, fluid=fluid, boundaries=ends)
    slopes = vp.sensitivity(case, n=8).sensitivities["pressure_drop"]
    assert slopes == approx({"fluid.viscosity": 12, "boundaries.Inlet.value": 6}, rel=2e-3)


def test_a_body_that_is_named_like_a_place_keeps_its_sizes():
    disc = vp.Body(name="upper", shape=vp.Sphere(center=(0.5, 0.5), radius=0.2))
    keys = Family(vp.cases.cylinder_array().replace(bodies=[disc])).keys()
    assert [key.name for key in keys if "upper" in key.name] == ["bodies.upper.radius"]


def test_tolerances_add_in_squares():
    study = vp.uncertainty(slot, tolerances={"gap": "1%", "strength": 0.1})
    exact = np.hypot(0.02 * slope(slot_flow, "gap", 2), 0.1 * slope(slot_flow, "strength", 1))
    assert study.estimates["flow_rate"][1] == approx(exact, rel=5e-3) and len(study.runs) == 1


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        ("sensitivity --to boer", "did you mean 'bore'"),
        ("sensitivity --to fluid.body_force", "name one of its entries"),
        ("sensitivity --to fluid.regularization", "is no number"),
        ("sensitivity --of flowrate", "did you mean 'flow_rate'"),
        ("seek --vary bore --target flow_rate=3Pa", "should be a flow rate"),
        ("seek --vary bore --target flow_rate=1 --between 1,1", "two different values"),
        ("seek --vary fluid.yield_stress --target flow_rate=1 --between=-2,-1", "above zero"),
        ("uncertainty --tolerance bore=1Pa", "should be a length"),
        ("calibrate data.csv --fit strength", "neither a key of the case nor an answer"),
        ("calibrate data.csv --fit bore --columns bore,flow_rate", "cannot be fitted too"),
    ],
)
def test_bad_questions_are_refused_before_any_solve(pipe, capfd, tmp_path, words, problem):
    (tmp_path / "data.csv").write_text("bore [mm],throughput\n20,1e-6\n22,2e-6\n")
    name, *options = words.split()
    status, found = command(capfd, name, pipe, *options)
    assert status == 2 and problem in found["error"]
