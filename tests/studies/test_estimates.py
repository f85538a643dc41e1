import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from benchmarks import reference_values as reference
from cutfem_vp.studies.drag_fit import DragFit
from cutfem_vp.studies.extrapolation import extrapolate


@given(st.floats(0.9, 4.4), st.floats(1.2, 3), st.floats(1.2, 3), st.sampled_from([1e-9, -1, 1e6]))
def test_a_power_law_is_recovered_on_any_grids_in_any_units(order, first, second, unit):
    h = 0.1 * np.array([first, 1, first * second])
    estimate = extrapolate(abs(unit) * h, unit * (5 + h**order))
    assert estimate.asymptotic and estimate.order == approx(order)
    assert estimate.value == approx(5 * unit, rel=1e-9)


@given(st.floats(-30, 30), st.floats(0.1, 1))
def test_the_bar_covers_the_limit_when_two_terms_compete(cubic, square):
    h = np.array([1 / 8, 1 / 16, 1 / 32])
    estimate = extrapolate(h, 1 + square * h**2 + cubic * h**3)
    assert abs(estimate.value - 1) <= estimate.error


@pytest.mark.parametrize(
    ("values", "doubt"),
    [
        ([1.1, 0.98, 1.01], "one way"),
        ([1.0, 1.1, 1.3], "hardly shrink"),
        ([2.0, 1.001, 1.0], "not credible"),
        ([1.3, 1.2, 1.05, 1.0125], "still changing"),
        ([1.1, 1.02], "two grids"),
    ],
)
def test_data_that_are_not_asymptotic_are_doubted(values, doubt):
    estimate = extrapolate(0.5 ** np.arange(len(values)), values)
    assert doubt in estimate.doubt and estimate.error >= 0.999 * abs(values[-1] - values[-2])


def test_an_exact_answer_raises_no_doubt():
    assert extrapolate([4, 2, 1], [3, 3 + 1e-13, 3]).asymptotic


def test_the_papers_law_is_recovered():
    limit, factor, exponent = reference.PAPER_CYLINDER_FITS["Sverdrup et al. 2019"]
    bingham = np.array([1e4, 1, 100, 300, 1000])
    fit = DragFit.through(bingham, bingham * (limit + factor * bingham**-exponent))
    assert (fit.plastic_limit, fit.factor, fit.exponent) == approx((limit, factor, exponent), 1e-5)
    assert fit.critical_yield_number == approx(0.08403, rel=1e-4) and not fit.doubts()


def test_the_reference_drags_give_the_published_limits():
    cylinder = DragFit.through(*zip(*reference.CYLINDER_DRAG.items(), strict=True))
    assert cylinder.plastic_limit == approx(reference.CYLINDER_PLASTIC_LIMIT, rel=0.01)
    sphere = DragFit.through(*zip(*reference.SPHERE_DRAG.items(), strict=True), 1 / 6)
    assert sphere.critical_yield_number == approx(reference.SPHERE_CRITICAL_YIELD_NUMBER, rel=0.03)


def test_too_few_or_too_small_bingham_numbers_give_no_confident_fit():
    assert DragFit.through([0, 1, 10], [22, 38, 164]) is None
    assert "long extrapolation" in DragFit.through([1, 3, 10], [38.2, 68, 164.4]).doubts()[0]
