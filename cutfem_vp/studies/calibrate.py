"""Keys of a case, fitted to answers that were measured on the equipment itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.case import Case
from cutfem_vp.errors import InputError, NotConvergedError
from cutfem_vp.job import DEFAULT_ACCURACY
from cutfem_vp.parallel import together
from cutfem_vp.results.summary import Summary
from cutfem_vp.results.tables import cell
from cutfem_vp.studies.calibration import Calibration
from cutfem_vp.studies.inversion import Linear, descend
from cutfem_vp.studies.keys import Axis, Family, Key, Source
from cutfem_vp.studies.ledger import Folder, Ledger
from cutfem_vp.studies.measurements import Data, Measurements, read_measurements
from cutfem_vp.studies.trials import ROUGH, Trials, Variation, is_usable, prepare, required

_LINEAR = 0.1
"""A residual is one of logarithms, but for a model under this part of the measurement."""


def calibrate(
    case: Source,
    data: Data,
    fit: str | Sequence[str],
    solver: str | None = None,
    *,
    columns: Sequence[str] | None = None,
    directory: Folder = None,
    overwrite: bool = False,
    **keywords: Any,
) -> Calibration:
    """Fit the keys `fit`, from their values in the case, so that it gives the answers in `data`.

    `directory` serves as it does for `sweep`. The keywords are `settings` and those of `solve`.
    """
    keywords.setdefault("needs_fields", False)
    family, trials = prepare(case, solver, **keywords)
    ledger, keys = trials.ledger, family.keys(fit)
    with together(ledger.comm):
        table = read_measurements(data, family, columns)
    for key in set(keys) & set(table.keys):
        raise InputError(key.name, "is a column of the data, so it cannot be fitted too")
    if (count := np.isfinite(table.values).sum()) < len(keys):
        problem = f"{len(keys)} keys need as many measurements, and the data have {count}"
        raise InputError("fit", f"{problem}; fit fewer")
    for answer in table.answers:
        family.hold(answer)
    axes = {key: family.axis(key, fineness=10) for key in keys}
    names = [key.name for key in (*keys, *table.keys)], table.answers
    ledger.afresh = overwrite
    details = solver, trials.n, trials.options, names, table.settings, table.values
    identity = ledger.claim(directory, Calibration, family.case, "calibrate", *details)

    place = np.array([axis.place(key.value) for key, axis in axes.items()])
    ledgers: dict[tuple, Ledger] = {}
    if trials.has_rough_stage(family.case):  # rough solves of a few of the trials find the way
        rough, few = trials.branch("rough", accuracy=ROUGH), table.spread(len(keys) + 1)
        place = _Rounds(family, rough, few, axes, ledgers).fit(place, ROUGH)[0].place
    rounds = _Rounds(family, trials, table, axes, ledgers)
    model, is_reached = rounds.fit(place, (trials.accuracy(family.case) or DEFAULT_ACCURACY) / 2)

    found, intervals = {}, {}
    for (key, axis), at, reach in zip(axes.items(), model.place, model.reaches, strict=True):
        found[key] = axis.value(at)
        intervals[key.name] = axis.value(max(at - reach, axis.least)), axis.value(at + reach)
    study = Calibration(
        case=family.at(found),
        comm=ledger.comm,
        runs=rounds.runs,
        keys=keys,
        found={key.name: value for key, value in found.items()},
        intervals=intervals,
        data=table,
        fitted=rounds.answers_for(model.residuals),
        model=model,
        is_reached=is_reached,
        identity=identity,
    )
    return ledger.publish(study)


def _never_flows(run: Summary) -> bool:
    """A slump ends at rest too, but later."""
    return bool(run.get("at_rest")) and not run.get("time")


class _Rounds:
    """A round solves each setting of the data once. `ledgers` have each one's last solve."""

    def __init__(
        self,
        family: Family,
        trials: Trials,
        data: Measurements,
        axes: dict[Key, Axis],
        ledgers: dict[tuple, Ledger],
    ) -> None:
        self._family, self._trials, self._data = family, trials, data
        self._axes, self._ledgers, self._count = axes, ledgers, 0
        self._settings, self._rows = np.unique(data.settings, axis=0, return_inverse=True)
        self._is_measured, self._linear = np.isfinite(data.values), _linear_ranges(data.values)
        self._solves: list[tuple[Trials, dict[Key, float], Case, Summary]] = []
        self._least = np.array([axis.least for axis in axes.values()])
        self.runs: list[Summary] = []
        """Those of the round that was last linearized about."""

    def fit(self, start: Array, accuracy: float) -> tuple[Linear, bool]:
        return descend(self._residuals, self._linearize, start, self._least, accuracy)

    def _residuals(self, place: Array) -> Array:
        self._count, self._place, self._solves = self._count + 1, place, []
        fitted = {
            key: axis.value(at) for (key, axis), at in zip(self._axes.items(), place, strict=True)
        }
        try:
            for setting in map(tuple, self._settings):
                self._solve(setting, fitted | dict(zip(self._data.keys, setting, strict=True)))
        except (InputError, NotConvergedError):
            if self._count == 1:
                raise
            return np.full(self._is_measured.sum(), np.nan)
        found = [[required(run, name) for name in self._data.answers] for *_, run in self._solves]
        self._model = np.array(found)[self._rows]
        if self._count == 1:
            self._check_start()
        misses = np.asinh(self._model / self._linear) - np.asinh(self._data.values / self._linear)
        self._misses = misses[self._is_measured]
        return self._misses

    def answers_for(self, residuals: Array) -> Array:
        fitted = np.asinh(self._data.values / self._linear)
        fitted[self._is_measured] += residuals
        return self._linear * np.sinh(fitted)

    def _solve(self, setting: tuple, point: dict[Key, float]) -> None:
        """From the last round; or the first time, from the setting before it."""
        before = (self._solves[-1][0] if self._solves else self._trials).ledger
        ledger = self._ledgers.setdefault(setting, replace(before))
        place = f"round {self._count} [{len(self._solves) + 1}/{len(self._settings)}]"
        series = replace(self._trials, ledger=ledger, label=f"{self._trials.label} {place}".strip())
        run = series.solve(case := self._family.at(point))
        if not is_usable(run):
            where = ", ".join(f"{key.name} = {cell(float(value))}" for key, value in point.items())
            problem = f"the solve at {where} did not converge: {run.get('message', '')}"
            raise NotConvergedError(problem, ledger.solved)
        self._solves.append((series, point, case, run))

    def _check_start(self) -> None:
        if all(_never_flows(run) for *_, run in self._solves):
            problem = "at these values the fluid is at rest in every trial, which shows no way on"
            raise InputError("fit", f"{problem}; start from a lower yield stress")
        for answer, products in zip(
            self._data.answers, (self._model * self._data.values).T, strict=True
        ):
            if np.any(products < 0) and not np.any(products > 0):
                cure = "a load is the fluid's on the body, so turn the data's sign, or an output's"
                raise InputError(answer, f"has the opposite sign to all its measurements; {cure}")

    def _linearize(self) -> Linear:
        answers = self._data.answers
        slopes = np.zeros((len(self._settings), len(answers), len(self._axes)))
        for (series, point, case, run), out in zip(self._solves, slopes, strict=True):
            if not _never_flows(run):
                variations = {
                    key.name: Variation.of(self._family, point, {key: axis.rate(point[key])})
                    for key, axis in self._axes.items()
                }
                found = series.slopes(case, run, answers, variations).values
                out[:] = [[found[answer][name] for name in variations] for answer in answers]
        if np.isnan(slopes).any():
            raise NotConvergedError("a solve for the answers' derivatives did not converge", None)
        self.runs, rates = [run for *_, run in self._solves], np.hypot(self._model, self._linear)
        bars = np.array(
            [[run.get("error_bars", {}).get(a, 0.0) for a in answers] for run in self.runs]
        )
        jacobian = (slopes[self._rows] / rates[..., None])[self._is_measured]
        bars = (bars[self._rows] / rates * np.sign(self._model))[self._is_measured]
        return Linear(self._place, self._misses, jacobian, bars, self._least)


def _linear_ranges(values: Array) -> Array:
    """Errors are relative, but not those of a zero, nor those of an answer that changes sign."""
    ranges = abs(values)
    for column, sizes in zip(values.T, ranges.T, strict=True):
        if np.any(column > 0) and np.any(column < 0):
            sizes[:] = np.nanmax(sizes) / _LINEAR
        sizes[~(sizes > 0)] = min(sizes[sizes > 0], default=1.0) / _LINEAR
    return _LINEAR * ranges
