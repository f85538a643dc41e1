import csv
import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from cutfem_vp.results.answers.listing import answer_differences
from cutfem_vp.results.loads import BodyResult
from cutfem_vp.results.measures.differences import field_differences
from cutfem_vp.studies.converge import Convergence
from cutfem_vp.studies.sweep import Sweep
from tests.results.analytic import result_of, spinning_disc
from tests.studies import model
from tests.studies.model import CALLS, installed, true_drag  # noqa: F401


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a report's time, and one test for each study looks at it."""
    for study in Sweep, Convergence:
        monkeypatch.setattr(study, "_illustrate", lambda self, report: None)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_each_point_starts_from_the_last_and_the_fit_finds_the_limit():
    study = vp.sweep(vp.cases.cylinder, "bingham", [0, 100, 1e3, 1e4], "model", n=1e4)
    assert CALLS == [(0, None), (100, 0), (1e3, 100), (1e4, 1e3)]
    assert (study.fit.plastic_limit, study.fit.exponent) == approx((12, 0.6), rel=1e-5)
    assert study.fit.critical_yield_number == approx(1 / 12)


def test_finished_points_survive_an_interruption(monkeypatch, no_pictures):
    def run(values):
        return vp.sweep("cylinder", "bingham", values, "model", directory="a")

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(model, "INTERRUPT_AT", 100)
        run([1, 10, 100])
    assert json.loads(Path("a/sweep.json").read_text())["remaining"] == [100]
    CALLS.clear()
    study = run([1, 10, 100, 1000])
    assert CALLS == [(100, 100), (1000, 100)] and not study.remaining
    assert not list(Path("a/runs").glob("*latest*"))
    run([1, 5])
    assert CALLS[-1] == (5, 1)  # from the file of a point that was not solved again
    run([1, 10, 100, 1000])
    rows = list(csv.DictReader(Path("a/sweep.csv").read_text().splitlines()))
    expected = [true_drag(bingham) * (1 + 1 / 256) for bingham in (1, 10, 100, 1000)]
    assert [float(row["drag_coefficient"]) for row in rows] == approx(expected)
    assert vp.load_result(Path("a", rows[1]["file"])).case.fluid.yield_stress == 10


def test_points_are_reused_only_for_the_same_problem(no_pictures):
    def run(**changes):
        vp.sweep("cylinder", "bingham", [1], "model", directory="a", keep_fields=False, **changes)

    run()
    with pytest.raises(vp.InputError, match="exists already"):
        run(n=8)
    for path in Path("a").glob("sweep.*"):
        path.unlink()
    run(settings={"regularization": 0.1})
    assert len(CALLS) == 2
    for record in Path("a/runs").iterdir():
        record.write_text("{")
    run(settings={"regularization": 0.1})
    assert len(CALLS) == 3


def test_a_point_that_fails_is_retried_marked_and_left_out():
    study = vp.sweep("cylinder", "bingham", [10, 50, 100, 1000], "model", n=1e4, diverges_at=50)
    assert CALLS == [(10, None), (50, 10), (50, None), (100, 10), (1000, 100)]
    assert not study.converged and "bingham = 50: did not converge" in study.warnings[0]
    assert np.isnan(study.column()[1]) and study.fit.plastic_limit == approx(12)


def test_a_sweep_of_the_shape_has_no_plastic_limit():
    assert vp.sweep("cylinder", "bodies.0.radius", [0.3, 0.4, 0.5], "model").fit is None


def test_converge_finds_the_order_and_the_limit():
    study = vp.converge(vp.cases.cylinder(bingham=10), [24, 8, 12], "model")
    assert study.quantities == ["drag_coefficient"]
    assert (study.estimate.order, study.estimate.value) == approx((2, true_drag(10)))
    assert study.summary()["asymptotic"] and not study.warnings
    assert "not yet asymptotic" in vp.converge(study.case, [8, 16], "model").warnings[0]


def test_field_differences_ignore_the_level_of_the_pressure():
    reference = spinning_disc()
    velocity = reference.flow.velocity
    faster = result_of(reference.case, lambda p: 1.03 * velocity(p), lambda p: 10 + p[:, 0])
    differences = field_differences(faster, reference)
    assert (differences["velocity_rms"], differences["strain_rate_rms"]) == approx((0.03, 0.03))
    assert differences["pressure_rms"] == approx(0, abs=1e-6)


@pytest.mark.parametrize(("bias", "agrees", "warns"), [(0.03, 1, 0), (0.045, 1, 1), (0.06, 0, 1)])
def test_compare_allows_for_both_estimates(bias, agrees, warns):
    case = vp.cases.cylinder().replace(solvers={"model": {"bias": bias}})
    both = vp.compare(case, ["model", "other"], accuracy="4%")  # each estimates 2%
    assert (both.agrees, len(both.warnings)) == (agrees, warns)
    assert both.summary()["allowances"] == {"model": 0.04}
    assert "error estimate" in both.table()


def test_a_force_that_vanishes_is_judged_beside_the_torque():
    def loaded(force, torque):
        loads = BodyResult(np.array([force, 0]), np.array([0, 0, torque]))
        return spinning_disc(bodies={"disc": loads})

    assert answer_differences(loaded(1e-3, 51), loaded(1e-9, 50)) == approx({"loads": 0.02})


@pytest.mark.parametrize("kind", ["sweep", "converge", "compare"])
def test_reports_are_self_contained_and_names_stay_text(kind):
    name = r"=<script>$\no{$</script>"
    case = vp.cases.load("cylinder", {"name": name, "bodies.0.name": name})
    if kind == "sweep":
        vp.sweep(case, "fluid.yield_stress", [10, 100, 1000], "model", directory="a")
    elif kind == "converge":
        vp.converge(case, solver="model", quantity=f"{name}.force_y", directory="a")
    else:
        vp.compare(case, ["model", "other"]).save("a")
    page = Page(f"a/{kind}.html")
    assert name in page.text and "script" not in page.tags and "table" in page.tags
    assert len(page.sources) >= 2
    assert all(source.startswith("data:image/png;base64,iVBOR") for source in page.sources)
    header = next(csv.reader(Path(f"a/{kind}.csv").read_text().splitlines()))
    assert f"'{name}.force_y" in header
