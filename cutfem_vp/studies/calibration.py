"""What a calibration has found, as a table, as JSON and as a picture."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.results.tables import Table, percent
from cutfem_vp.studies.inversion import Linear
from cutfem_vp.studies.keys import Key, nested, unit_of_answer
from cutfem_vp.studies.measurements import Measurements
from cutfem_vp.studies.report import Report
from cutfem_vp.studies.study import Study

if TYPE_CHECKING:
    from cutfem_vp.results.plot.picture import Picture

_POOR = 0.1
"""A fit with a larger rms is warned of."""


@dataclass(kw_only=True, eq=False, repr=False)
class Calibration(Study):
    """Its `case` has the fitted values, and its `runs` are the last round's."""

    kind = "calibrate"

    keys: list[Key]
    found: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    """Of 95% confidence."""
    data: Measurements
    fitted: Array
    """The case's answers in the place of the data's `values`."""
    model: Linear
    is_reached: bool
    identity: str

    @property
    def title(self) -> str:
        return f"Calibration of {self.case.name}"

    def labels(self) -> list[str]:
        return [f"setting {number + 1}" for number in range(len(self.runs))]

    @property
    def converged(self) -> bool:
        return self.is_reached and super().converged

    @property
    def rms(self) -> float:
        """Of the relative misses."""
        return float(np.sqrt(np.mean(self.model.residuals**2)))

    def _doubts(self) -> list[str]:
        names, doubts = list(self.found), list(self.data.warnings)
        if not self.is_reached:
            doubts.append("the fit did not converge; start from other values, or fit fewer keys")
        for unknowns in self.model.blind:
            *others, last = (names[index] for index in unknowns)
            cure = "fix one, or measure over a wider range"
            doubts.append(
                f"the data cannot tell {', '.join(others)} and {last} apart; {cure}"
                if others
                else f"the data cannot tell {last}, as no answer changes with it"
            )
        for first, second in self.model.confounded:
            problem = f"the data cannot tell {names[first]} and {names[second]} apart well"
            size = self.model.correlations[first, second]
            doubts.append(f"{problem}: their errors are correlated by {size:.3f}")
        if self.model.freedom < 1:
            doubts.append("with no more measurements than keys, the intervals are unknown")
        if self.rms > _POOR:
            doubts.append(f"the case misses the data by {percent(self.rms)}; is its model right?")
        return doubts

    def _findings(self) -> dict[str, Any]:
        return {
            "found": nested(self.found),
            "intervals": nested(self.intervals),
            "rms": self.rms,
            "correlations": self.model.correlations,
            "points": self.rows(),
            "identity": self.identity,
        }

    def rows(self) -> list[dict[str, Any]]:
        """A row for each measurement."""
        data, names = self.data, [key.name for key in self.data.keys]
        is_measured = np.isfinite(data.values)
        misses = self.model.residuals * np.sign(self.fitted[is_measured])
        return [
            dict(zip(names, data.settings[row].tolist(), strict=True))
            | {"answer": data.answers[column], "measured": float(data.values[row, column])}
            | {"fitted": float(self.fitted[row, column]), "miss": float(miss)}
            for (row, column), miss in zip(np.argwhere(is_measured), misses, strict=True)
        ]

    def plot(self) -> Picture:
        """Each answer against the key that was varied most, with the misses under it."""
        from cutfem_vp.studies import graphs

        data = self.data
        across, places = "trial", 1.0 + np.arange(len(data.values))
        if data.keys:
            column = int(np.argmax([len(set(each)) for each in data.settings.T]))
            across, places = data.keys[column].label, data.settings[:, column]
        curves = {}
        for answer, *pair in zip(data.answers, data.values.T, self.fitted.T, strict=True):
            unit = unit_of_answer(self.case, answer)
            curves[answer.removeprefix("outputs.") + f" ({unit})" * bool(unit)] = pair
        return graphs.measured(across, places, curves)

    def _tables(self) -> list[Table]:
        keys = [
            [key.label, self.found[key.name], "{:.5g} to {:.5g}".format(*self.intervals[key.name])]
            for key in self.keys
        ]
        rows = [[*(row | {"miss": percent(row["miss"], "+")}).values()] for row in self.rows()]
        header = [*(key.label for key in self.data.keys), "answer", "measured", "fitted", "miss"]
        facts = [("rms", percent(self.rms)), ("solver", self.runs[0]["solver"])]
        return [Table(keys, ["key", "value", "95% interval"]), Table(facts), Table(rows, header)]

    def _illustrate(self, report: Report) -> None:
        report.figure(self.plot(), "The measurements, the fitted case, and how far it misses them.")
