"""A restart honours whatever differs from its checkpoint's case, or refuses it by name."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest

import cutfem_vp as vp
from benchmarks.validation.problems import column
from cutfem_vp.cases.tables import Grid

HERE = Path(__file__).parent
VERSION_1 = HERE / "version-1.checkpoint"
CHECKPOINT = "projection.checkpoint"


def load(**changes):
    keys = {key.replace("__", "."): value for key, value in changes.items()}
    return vp.cases.load(HERE / "restart.toml", keys)


def force(result):
    return next(iter(result.bodies.values())).force


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """The folder of a run to time 0.03, and its result."""
    folder = tmp_path_factory.mktemp("run")
    return folder, vp.solve(load(), directory=folder)


@pytest.fixture(scope="module")
def straight():
    return vp.solve(load(time__end=0.08))


PHYSICAL = {
    "fluid.viscosity": 3,
    "fluid.yield_stress": 6,
    "fluid.regularization": 5,
    "fluid.density": 200,
    "fluid.body_force": [0, 30],
    "fluid.gravity": [2, 0],
    "bodies.0.velocity": [-0.2, 0],
    "bodies.0.angular_velocity": 2,
    "bodies.0.pivot": [1.2, 1],
    "boundaries.x_lower.value": ["y * (1.5 - y) * (0.45 + 20 * (t - 0.03))", 0],
    "boundaries.x_lower.density": 40,
    "boundaries.x_upper.pressure": 50,
    "boundaries.y_upper.type": "slip",
    "boundaries.default": "slip",
}
HARMLESS = {
    "name": "other",
    "units": "SI",
    "bodies.0.name": "other",
    "reference.speed": 2,
    "reference.drag": "inertial",
    "reference.direction": [0, 1],
    "reference.body": "disc",
    "reference.length": 0.4,
    "exact.velocity": [0, 0],
    "parameters.unused": 1,
    "outputs.probe": {"value": "u", "at": [0.4, 0.7]},
    "time.max_steps": 100,
    "solvers.projection.tolerance": 1e-9,
}
REFUSED = {
    "domain.lower": [0, -0.125],
    "domain.upper": [3, 1.5],
    "domain.periodic": ["y"],
    "bodies.0.radius": 0.3,
    "bodies.0.center": [1.3, 0.7],
    "bodies.0.force": [1, 0],
    "bodies.0.torque": 1,
    "boundaries.y_lower": "outflow",
    "grid.spacing": 0.1,
    "grid.accuracy": 0.01,
    "initial.velocity": [1, 0],
    "initial.density": "20 + y",
    "time.end": 0.02,
    "time.max_steps": 2,
    "fluid.flow_rate": [1, 0],
    "bodies.0.slip": {"friction": 1},
    "boundaries.y_lower.slip": {"friction": 1},
    "domain.frame": "nobody",
    "ports": [{"name": "drain", "at": [1.0, 0.0], "type": "outflow"}],
    "fields": {"age": {"source": 1}},
    "bodies.0.gas": True,
    "bodies.0.tension": 1,
    "bodies.0.pressure": 1,
    "groups": [{"name": "inlet"}],
    "bodies.0.wall_velocity": ["0.7 - y", "x - 1.2"],
}
ELSEWHERE = ["domain.mirror", "bodies.0.shape", "bodies.0.fluid_inside", "time.step"]
ELSEWHERE += ["boundaries.x_lower.flow_rate", "domain.mesh", "bodies.0.density"]
"""The keys that tests of their own change."""


def test_every_key_of_a_case_is_tried():
    tables = {
        "domain": vp.Domain,
        "fluid": vp.Bingham,
        "bodies.0": vp.Body,
        "grid": Grid,
        "time": vp.Time,
        "initial": vp.Initial,
        "reference": vp.Reference,
    }
    tried = {*PHYSICAL, *HARMLESS, *REFUSED, *ELSEWHERE}
    assert {key.split(".")[0] for key in tried} == set(vp.Case.model_fields)
    on_faces = {key.split(".")[-1] for key in tried if key.startswith("boundaries.")}
    assert on_faces >= set(vp.Boundary.model_fields)
    keys = {f"{name}.{key}" for name, table in tables.items() for key in table.model_fields}
    records = {"fluid.measured", "fluid.varying", "bodies.0.formulas", "bodies.0.given_loads"}
    assert keys - tried <= records  # of other keys


def readings(result):
    (body,) = result.bodies.values()
    return np.array([*body.force, 10 * body.torque[2], result.faces["x_lower"].pressure])


@pytest.mark.parametrize("key", PHYSICAL)
def test_a_change_to_the_flow_acts_as_in_a_new_run_from_that_state(key, first, straight):
    case = load(time__end=0.08, **{key: PHYSICAL[key]})
    found = readings(vp.solve(case, restart=first[0]))
    inlet = case.boundaries.x_lower
    later = inlet.replace(value=(re.sub(r"\bt\b", "(t + 0.03)", inlet.value[0]), 0))
    afresh = case.replace(
        time=vp.Time(end=0.05, step=0.01), boundaries=case.boundaries.replace(x_lower=later)
    )
    expected = readings(vp.solve(afresh, start=first[1]))
    effect = np.linalg.norm(expected - readings(straight))
    assert np.linalg.norm(found - expected) < 0.25 * effect


@pytest.mark.parametrize("key", HARMLESS)
def test_other_changes_give_the_history_of_a_straight_run(key, first):
    case = load(time__end=0.04, **{key: HARMLESS[key]})
    continued, whole = vp.solve(case, restart=first[0]), vp.solve(case)
    for row, expected in zip(continued.history, whole.history, strict=True):
        if "outputs.probe" in expected and row["step"] <= first[1].statistics["steps"]:
            del expected["outputs.probe"]  # the flows that it would be read from are gone
        assert row == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("key", REFUSED)
def test_the_rest_is_refused_by_name_and_nothing_is_lost(key, first):
    before = (first[0] / CHECKPOINT).read_bytes()
    with pytest.raises(vp.InputError, match=re.escape(key)):
        case = load(**{"time.end": 0.08, key: REFUSED[key]})
        vp.solve(case, "projection", restart=first[0], directory=first[0])
    assert (first[0] / CHECKPOINT).read_bytes() == before


def test_other_shapes_grids_and_kinds_of_run_are_refused_by_name(first, tmp_path):
    case, box = load(time__end=0.08), vp.Box(lower=(1, 0.5), upper=(1.5, 1))
    vessel = case.bodies[0].replace(fluid_inside=True)
    for other, options, name in [
        (case.replace(bodies=[vp.Body(name="disc", shape=box)]), {}, "bodies.0.shape"),
        (case.replace(bodies=[vessel]), {}, "bodies.0.fluid_inside"),
        (case.replace(time=None), {}, "time.end"),
        (case, {"n": 5}, "n was 4"),
    ]:
        with pytest.raises(vp.InputError, match=name):
            vp.solve(other, "projection", restart=first[0], **options)
    (tmp_path / "own.msh").touch()
    with pytest.raises(vp.InputError, match="does not go with a mesh"):
        load(domain__mesh=str(tmp_path / "own.msh"))
    whole = load(bodies__0__center=[1.2, 0.75])
    mirrored = whole.replace(domain=whole.domain.replace(mirror=["y"]))
    vp.solve(mirrored, directory=tmp_path)
    with pytest.raises(vp.InputError, match=r"domain\.mirror"):
        vp.solve(whole, restart=tmp_path)
    with pytest.raises(vp.InputError, match=r"projection\.mirror"):
        vp.solve(mirrored, restart=tmp_path, mirror=False)


def test_another_step_is_taken(first, straight):
    result = vp.solve(load(time__end=0.08, time__step=0.005), restart=first[0])
    assert column(result, "dt") == pytest.approx([0.01] * 3 + [0.005] * 10)
    assert force(result)[0] == pytest.approx(force(straight)[0], rel=0.02)


def test_a_finished_run_gives_its_own_answer_again_but_no_other(first):
    again = vp.solve(load(), restart=first[0])
    assert force(again).tolist() == force(first[1]).tolist()
    assert again.balances == first[1].balances
    with pytest.raises(vp.InputError, match=r"time\.end: .*fluid\.viscosity"):
        vp.solve(load(fluid__viscosity=2), restart=first[0])


def test_a_density_that_varies_is_never_replaced(tmp_path):
    def layered(level):
        return load(time__end=0.04).replace(initial={"density": lambda p, t: level + p[:, 1]})

    case = layered(20)
    vp.solve(case.replace(time=case.time.replace(max_steps=2)), directory=tmp_path)
    assert force(vp.solve(layered(20), restart=tmp_path)) == pytest.approx(force(vp.solve(case)))
    with pytest.raises(vp.InputError, match=r"initial\.density"):
        vp.solve(layered(21), restart=tmp_path)
    with pytest.raises(vp.InputError, match=r"fluid\.density was 20"):
        vp.solve(case.replace(fluid=case.fluid.replace(density=30)), restart=tmp_path)


def test_a_longer_run_keeps_the_default_regularization(tmp_path):
    def until(end):
        case = load(time__end=end)
        return case.replace(fluid=case.fluid.replace(regularization=None))

    chosen = vp.solve(until(0.01), directory=tmp_path).summary()["regularization"]
    for end in 0.02, 0.03:
        assert until(end).resolved_fluid.regularization > 1.5 * chosen
        summary = vp.solve(until(end), restart=tmp_path, directory=tmp_path).summary()
        assert (summary["regularization"], summary["regularization_chosen"]) == (chosen, True)


def test_error_controlled_steps_go_on_as_if_never_stopped(tmp_path):
    def run(steps, **options):
        return vp.solve(load().replace(time=vp.Time(end=1, max_steps=steps)), **options)

    run(6, directory=tmp_path)
    continued, whole = run(12, restart=tmp_path), run(12)
    for key in "dt", "disc.force_x":
        assert column(continued, key) == pytest.approx(column(whole, key), rel=1e-5)


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_an_earlier_version_continues(version, straight, tmp_path):
    path = HERE / f"version-{version}.checkpoint"
    saved = json.loads(path.read_bytes().partition(b"\n")[0])
    assert saved["version"] == version
    assert force(vp.solve(load(), restart=path))[0] == saved["history"][-1]["disc.force_x"]
    options = {"restart": path, "directory": tmp_path, "checkpoint_seconds": 1e-9}
    result = vp.solve(load(time__end=0.08), **options)
    assert column(result, "disc.force_x") == pytest.approx(column(straight, "disc.force_x"))
    with (tmp_path / "forces.csv").open() as file:
        rows = [{k: float(v) for k, v in row.items() if v} for row in csv.DictReader(file)]
    assert rows == result.history


def test_a_checkpoint_of_version_1_takes_a_new_density_and_refuses_an_earlier_end(first):
    heavier = load(time__end=0.05, fluid__density=200)
    expected = force(vp.solve(heavier, restart=first[0]))
    assert force(vp.solve(heavier, restart=VERSION_1)) == pytest.approx(expected)
    with pytest.raises(vp.InputError, match=r"time\.end"):
        vp.solve(load(time__end=0.02), restart=VERSION_1)


def test_a_changed_bit_anywhere_is_found(first, tmp_path):
    content, path = (first[0] / CHECKPOINT).read_bytes(), tmp_path / CHECKPOINT
    for place in np.linspace(60, len(content) - 1, 40).astype(int):
        path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        with pytest.raises(vp.InputError, match="damaged"):
            vp.solve(load(time__end=0.08), restart=path)
