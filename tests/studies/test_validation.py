from dataclasses import replace

import pytest

from benchmarks import reference_values as reference
from benchmarks.validation.paper import bench, verification


def test_the_report_sets_ours_beside_the_papers_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setitem(bench.TIERS, "quick", replace(bench.TIERS["quick"], taylor_green=(32,)))

    def write():
        sheet = bench.Bench("quick", tmp_path, lambda report: None)
        verification.taylor_green(sheet)
        return sheet.finish()

    first = write()
    monkeypatch.setattr("cutfem_vp.studies.ledger.solve", lambda *_, **__: pytest.fail("solved"))
    assert write() == first
    (row,) = (line for line in first.splitlines() if line.startswith("| 32 "))
    ours, papers = map(float, row.split("|")[2:4])
    assert papers == pytest.approx(reference.PAPER_TAYLOR_GREEN_ERRORS[32][0], rel=1e-2)
    assert 0 < ours < 1.05 * papers
    assert f"{ours:.2e}" in (tmp_path / "quick" / "report.html").read_text()
