"""What a result says of its own accuracy and balances, in the table, the JSON and the file."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from cutfem_vp.cli import main
from cutfem_vp.results.loads import Balances, BodyResult, FaceResult
from tests.results.analytic import plug_in_a_pipe, result_of, spinning_disc
from tests.studies import model
from tests.studies.model import installed  # noqa: F401


def row(result, label):
    (line,) = (line for line in result.table().splitlines() if line.startswith(f"{label}  "))
    return line.removeprefix(label).strip()


def die(**more):
    ends = {"x_lower": {"value": [2, 0]}, "x_upper": "outflow"}
    domain = vp.Domain(lower=(0, 0), upper=(3, 1))
    case = vp.Case(domain=domain, fluid=vp.Newtonian(viscosity=1), boundaries=ends)
    faces = {"x_lower": FaceResult(2, 71123.4), "x_upper": FaceResult(1.999, 0)}
    return result_of(case, np.zeros_like, cells=4, faces=faces, **more)


def test_only_what_was_found_has_an_error_and_outflow_stands_beside_inflow():
    result = die(accuracy=0.005, error_estimate=0.002912, balances=Balances(5e-4, 3e-9))
    assert row(result, "pressure drop") == "71120 +/- 0.3%"
    assert row(result, "flow rate") == "2 in, 1.999 out"
    assert row(result, "balances") == "mass to 0.050%, momentum to 3e-09"
    assert row(die(), "pressure drop") == "71123.4"
    faces = dict.fromkeys(["z_lower", "z_upper"], FaceResult(0.7, 0))
    pipe = plug_in_a_pipe(faces=faces, error_estimate=1e-4, settings={"form": "section"})
    assert (row(pipe, "flow rate"), row(pipe, "pressure drop")) == ("0.7 +/- 0.01%", "4")
    assert "cross-section" in row(pipe, "solver")


@pytest.mark.parametrize("converged", [True, False])
def test_a_result_short_of_its_accuracy_says_so(converged):
    message = "" if converged else "short of the accuracy: memory ran out"
    result = die(accuracy=0.001, error_estimate=0.012, converged=converged, message=message)
    status = row(result, "status")
    assert status.startswith("SHORT OF THE ACCURACY: an error of +/- 1.2%, where 0.1% was wanted")
    assert status.endswith("memory ran out") != converged


@pytest.mark.parametrize(("error", "words"), [(0.3, "about 30%"), (20, "may be far past its bar")])
def test_an_error_as_large_as_the_answer_is_not_given_as_a_number(error, words):
    result = die(accuracy=0.005, error_estimate=error).short_of("no memory", is_failure=False)
    assert words in result.warnings[-1]


def test_creep_is_not_reported_as_a_flow():
    creep = dict.fromkeys(["z_lower", "z_upper"], FaceResult(1e-7, 0))
    result = plug_in_a_pipe(faces=creep, at_rest=True)
    assert (result.flow_rate, result.pressure_drop) == (0, approx(4))
    assert "yield stress holds everything" in row(result, "at rest")


def test_bingham_and_reynolds_numbers_name_their_scales():
    blade = vp.Body(shape=vp.Box(lower=(-1, -1e-3), upper=(1, 1e-3)), angular_velocity=3)
    fluid = vp.Bingham(viscosity=2, yield_stress=30, density=5)
    case = spinning_disc().case.replace(bodies=[blade], fluid=fluid)
    result = result_of(case, np.zeros_like, spacing=1e-3)
    summary = result.summary()
    assert (summary["bingham"], summary["reynolds"], summary["n"]) == approx((10, 15, 2), rel=1e-5)
    assert row(result, "scales") == "Bi and Re on diameter 2 and tip speed 3"


def test_the_file_keeps_them_all():
    found = {
        "accuracy": 0.005,
        "error_estimate": 0.002,
        "balances": Balances(1e-9, 2e-4, "near (0, 1)"),
        "dissipation": 7.5,
        "at_rest": False,
    }
    bodies = {"disc": BodyResult(np.zeros(2), np.array([0, 0, -2.5]), power=7.5)}
    spinning_disc(cells=4, bodies=bodies, settings={"regularization_chosen": True}, **found).save(
        "a.vtkhdf"
    )
    loaded = vp.load_result("a.vtkhdf")
    assert {key: getattr(loaded, key) for key in found} == found
    assert row(loaded, "disc").split("  ")[-1] == "7.5" and "+/- 0.2%" in row(loaded, "disc")
    summary = loaded.summary()
    assert summary["balances"]["momentum"] == 2e-4 and summary["regularization_chosen"]


@pytest.mark.parametrize(
    ("losses", "words"), [((0.02, 0), "2.00% of the mass"), ((0, np.nan), "mom")]
)
def test_a_result_out_of_balance_is_not_converged_and_says_where(losses, words):
    case = vp.cases.cylinder()
    assert vp.solve(case, "model", losses=(0.009, 0.009)).converged
    with pytest.raises(vp.NotConvergedError, match=rf"out of balance.*{words}.* near \(2, 3\)"):
        vp.solve(case, "model", losses=losses)


def test_an_accuracy_that_was_not_met_never_passes():
    case = vp.cases.load("cylinder", {"grid.accuracy": "0.1 %"})
    assert vp.solve(case, "model").accuracy == 0.001
    assert vp.solve(case, "model", accuracy="2%").accuracy == 0.02
    with pytest.raises(vp.NotConvergedError, match="short of the accuracy"):
        vp.solve(case, "model", estimate=0.002)
    assert "unchecked" in vp.solve(case, "model", estimate=None).warnings[0]
    assert vp.converge(case, [8, 16], "model").runs[0].get("accuracy") is None


@pytest.mark.parametrize("accuracy", [0, -0.1, 1, "100%", "fine", np.nan, True, [0.1]])
def test_an_accuracy_that_means_nothing_is_refused(accuracy):
    with pytest.raises(vp.InputError, match=r"^accuracy: .* 0.1%"):
        vp.solve(vp.cases.cylinder(), "model", accuracy=accuracy)


def test_the_commands_take_an_accuracy_and_show_each_pass(capfd):
    assert main(["run", "cylinder", "--solver", "model", "--accuracy", "0.1%", "--json"]) == 0
    out, err = capfd.readouterr()
    assert json.loads(out)["error_estimate"] == 0.0005
    assert "1,200 cells  0.25 GB  drag coefficient 4300 +/- 2%" in err
    assert (
        main(["compare", "cylinder", "--solvers", "model,other", "--accuracy", ".002", "--json"])
        == 0
    )
    assert [run["accuracy"] for run in json.loads(capfd.readouterr().out)["runs"]] == [0.002] * 2
    assert main(["converge", "cylinder", "--solver", "model", "--accuracy", "0.1%"]) == 2


def test_a_sweep_reuses_points_only_at_the_same_accuracy(capfd, monkeypatch):
    monkeypatch.setattr("cutfem_vp.studies.sweep.Sweep._illustrate", lambda *_: None)
    line = "sweep cylinder --solver model --vary bingham=10,100 --no-fields --accuracy"
    for accuracy, solves in ("1%", 2), ("0.01", 2), ("0.1%", 4):
        assert main([*line.split(), accuracy]) == 0 and len(model.CALLS) == solves
    assert "+/- 0.05%" in capfd.readouterr().out
    assert all("error_estimate" in path.read_text() for path in Path().glob("out/*/sweep.csv"))


def test_the_list_of_models_leaves_out_the_stored_form_of_a_users_own():
    import cutfem_vp.rheology.recorded  # noqa: F401

    with pytest.raises(vp.InputError, match="herschel-bulkley") as refusal:
        vp.cases.load("cylinder", {"fluid.model": "xyz"})
    assert "recorded" not in str(refusal.value)
