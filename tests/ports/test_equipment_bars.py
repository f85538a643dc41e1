"""What a solve of equipment tells of itself: its facets' error, its progress and its balance."""

import numpy as np

import cutfem_vp as vp
from cutfem_vp.eb.steady import passes
from tests.library.drawings import write_step
from tests.ports.test_figures import fed
from tests.ports.test_flows import ALONG


def test_the_bar_covers_the_flat_facets_of_a_step_file_and_little_more(tmp_path):
    file = write_step(tmp_path / "pipe.step", lambda occ: occ.addCylinder(0, 0, 0, 0, 0, 1, 1))
    case = fed(vp.Step(file=file, scale=1, facet_angle=15), (0, 0, 0), (0, 0, 1))
    result = vp.solve(case, accuracy=0.1)
    error = result.pressure_drop - 8 * 2 / np.pi
    assert 0.01 * result.pressure_drop < error < result.error_bars["pressure_drop"] < 3 * error


def test_a_long_cut_reports_each_tenth(monkeypatch):
    monkeypatch.setattr(passes, "_LONG_TO_CUT", 0)
    reports = []
    vp.solve(vp.cases.cylinder(0), n=8, progress=reports.append)
    start, *tenths = (each.stage for each in reports if each.stage.startswith("cutting"))
    assert tenths == [f"{start}: {percent}%" for percent in range(10, 101, 10)]


def test_no_step_of_multigrid_leaks_however_loose_it_is():
    paste = vp.Bingham(viscosity=1, yield_stress=5)
    case = fed(vp.Box(lower=(-3, -1), upper=(3, 1), rotate=30), 3 * -ALONG, 3 * ALONG, paste)
    result = vp.solve(case, n=12, linear_solver="multigrid", max_steps=3, check=False)
    assert not result.converged
    assert abs(sum(port.flow_rate for port in result.ports.values())) < 1e-6
