"""A bar, from an answer's values and indicators over the passes."""

import numpy as np
from pytest import approx

from cutfem_vp.drivers.estimate import LEAST_TAIL, Indication, Trend
from cutfem_vp.results.answers.answer import Answer


def bars(*passes):
    """Each pass is a value, its indicator, and whether it was refined for the fields alone."""
    trend = None
    for value, indicated, is_aside in passes:
        answer = Answer("load", np.array([[value, 0, 0]]), 1.0, gauge=None)
        trend = trend or Trend(answer, 5e-3)
        (trend.follow_aside if is_aside else trend.follow)(answer)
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


def test_two_grids_that_agree_by_chance_leave_a_part_of_the_change_before():
    errors = 0.04, 0.006, 0.006
    *_, bar = bars(*((1 + error, 1e-3 / 4**i, False) for i, error in enumerate(errors)))
    assert errors[-1] < bar < 2 * errors[-1]


def test_a_finer_grid_narrows_a_bar_and_widens_one_that_two_grids_agreed_on():
    for values, error in ([2.1, 2.001], 0.001), ([2.02, 2.02], 0.02):
        trend = followed(values)
        assert not error < trend.bar < 3 * error
        halved = Answer("load", np.array([[0, 2 + error / 4 + 0.002, 0]]), 2.0, gauge=None)
        trend.check(halved, correction=-0.001)
        assert error < trend.bar < 3 * error


def test_what_one_step_leaves_unsettled_widens_no_bar():
    trend = followed([2.001, 2.0])
    before = trend.bar
    trend.check(Answer("load", np.array([[0, 2.21, 0]]), 2.0, gauge=None), correction=-0.1)
    assert trend.bar == before


def test_a_finer_grid_halves_the_indicator_and_adds_its_part_on_kinks():
    answer = Answer("load", np.array([[0, 2.0, 0]]), 2.0, gauge=None)
    for share, left in (0, 0.5), (0.25, 0.75), (0.75, 1.25):
        trend = Trend(answer, 5e-3)
        trend.follow(answer)
        trend.indicate(Indication(np.array([1e-3]), of_kinks=1e-3 * share), 1e-3)
        trend.check(answer, correction=0.0)
        assert answer.relative(trend.bar) == approx(1e-3 * left)


def test_no_bar_is_claimed_to_be_zero():
    trend = Trend(answer := Answer("load", np.array([[0, 3.0, 0]]), 3.0, gauge=None), 5e-3)
    for _ in range(3):
        trend.follow(answer)
        trend.indicate(Indication(np.zeros(1), condition=0.0), 0.0)
    assert 1e-5 < answer.relative(trend.claimed(0.0)) < 5e-4


def followed(values, least_tail=LEAST_TAIL, correction=0.0):
    trend = None
    for number, value in enumerate(values):
        answer = Answer("load", np.array([[0, value, 0]]), 2.0, gauge=None)
        trend = trend or Trend(answer, 1e-9, least_tail)
        trend.follow(answer)
        trend.indicate(Indication(np.zeros(1), correction=correction), 1e-3 * 0.1**number)
    return trend


def test_a_bar_holds_an_error_that_halves_while_its_indicator_plunges():
    values = 2 + 0.1 * 0.5 ** np.arange(4)
    assert values[-1] - 2 < followed(values).bar < 1.5 * (values[-1] - 2)


def test_a_solver_whose_errors_fall_slowly_can_ask_for_a_longer_tail():
    values = 2 + 0.1 * 0.56 ** np.arange(4)
    assert followed(values).bar < values[-1] - 2 < followed(values, least_tail=1.3).bar


def test_a_correction_moves_the_trend_and_counts_in_the_bar_until_newton_has_finished():
    trend = followed([2.0], correction=0.01)
    assert trend.answer.values == approx(np.array([[0, 2.02, 0]]))
    assert trend.claimed(0.0) == approx(trend.bar + 0.02)
    trend.revise(trend.answer)
    assert trend.claimed(0.0) == trend.bar
