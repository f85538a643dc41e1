"""A bar, from an answer's values and indicators over the passes."""

import numpy as np
from pytest import approx

from cutfem_vp.drivers.estimate import Indication, Trend
from cutfem_vp.results.answers.answer import Answer


def bars(*passes):
    """Each pass is a value, its indicator, and whether it was refined for the fields alone."""
    trend = None
    for value, indicated, is_aside in passes:
        answer = Answer("load", np.array([[value, 0, 0]]), 1.0, gauge=None)
        trend = trend or Trend(answer, 5e-3)
        trend.follow(answer, is_aside)
        trend.indicate(Indication(np.array([indicated])), indicated)
        yield trend.bar


def test_the_changes_hold_a_bar_whose_indicator_is_far_too_small():
    errors = 0.1 * 0.5 ** np.arange(6)
    found = np.array(list(bars(*((1 + error, error / 100, False) for error in errors))))
    assert (errors[1:] < found[1:]).all()
    assert (found[1:] < 2 * errors[1:]).all()


def test_passes_for_the_fields_lower_a_bar_only_with_its_indicator():
    refined = (1.004, 2e-4, False), (1.002, 1e-4, False)
    aside = (1.002, 1e-4, True), (1.002, 1e-4, True), (1.002, 5e-5, True)
    _, before, *after = bars(*refined, *aside)
    assert after == approx([before, before, before / 2])
