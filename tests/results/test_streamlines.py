import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from benchmarks.reference_values import CAVITY_STREAM_FUNCTION
from cutfem_vp.arrays import norm
from cutfem_vp.cases.planes import Plane
from tests.results.analytic import plug_in_a_pipe, refine, result_of, spinning_disc, stokes_sphere


def test_taylor_green_vortices():
    case = vp.cases.taylor_green()
    result = result_of(case, lambda p: case.exact.velocity_at(case, p, 0.0), cells=10)
    x, y = case.samples().T
    exact = np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y) / (2 * np.pi)
    assert result.stream_function(case.samples()) == approx(exact, abs=1e-6)
    found = {tuple(np.round(v.center, 6)): v for v in result.vortices()}
    assert sorted(found) == [(0.25, 0.25), (0.25, 0.75), (0.75, 0.25), (0.75, 0.75)]
    first = found[0.25, 0.25]
    assert (first.stream_function, first.vorticity) == approx((1 / (2 * np.pi), 4 * np.pi), 1e-5)


def test_paths_run_through_a_turning_body():
    result = spinning_disc(cells=40)
    ring = result.stream_function(0.7 * np.array([[1, 0], [0, 1], [-1, 0], [0.6, -0.8]]))
    assert ring == approx(ring[0], rel=3e-3) and ring[0] > 0
    assert np.isnan(result.stream_function([0, 0])) and result.vortices() == []


def test_stokes_stream_function_about_a_sphere():
    result, center = stokes_sphere(cells=8), np.array([2.0, 2, 3])
    with pytest.raises(vp.InputError, match="a 3D flow has none"):
        result.vortices()
    refine(result, result.case.distance, 3, Plane("axisymmetric", 2, center), result.case.mirrors)
    arms = np.array([[0.4, -0.5, 0.1], [0, 1.5, -2], [-0.1, 0, 0.6]])
    ratio = 0.5 / norm(arms)
    exact = norm(arms[:, :2]) ** 2 / 2 * (1 - 1.5 * ratio + ratio**3 / 2)
    assert result.stream_function(center + arms) == approx(exact, abs=1e-4)


def test_at_a_pipes_wall_it_is_the_flow_rate_over_two_pi():
    buckingham = np.pi / 2 * (1 - 4 * 0.4 / 3 + 0.4**4 / 3)
    assert plug_in_a_pipe().stream_function([0, -1, 0.3]) == approx(buckingham / 2 / np.pi, 1e-3)


def test_the_vortex_of_a_creeping_cavity():
    case = vp.cases.cavity(reynolds=0, bingham=20)
    main, *_ = vp.solve(case, "dolfinx", n=24).vortices()
    assert -main.stream_function == approx(CAVITY_STREAM_FUNCTION[20], rel=0.03)
    assert main.center[0] == approx(0.5, abs=0.01) and main.vorticity < 0
