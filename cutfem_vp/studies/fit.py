"""A fluid fitted to a measured flow curve, as a table to paste, as plain data and as a picture."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cutfem_vp.results import output
from cutfem_vp.results.tables import Table, percent, printable
from cutfem_vp.rheometry.calibration import Calibration, Selection, Source, calibrate
from cutfem_vp.rheometry.regression import CONFIDENCE, flow_curve

if TYPE_CHECKING:
    from cutfem_vp.results.plot.picture import Picture

VERSION = 1
FILES = ("fluid.toml", "fit.json", "fit.csv", "fit.png")

_UNITS = {"yield_stress": "Pa", "consistency": "Pa s^n", "time_constant": "s"}
_UNITS |= dict.fromkeys(["flow_index", "thinning_index", "transition_index"], "")


def fit(
    data: Source,
    model: str | None = None,
    *,
    step: str | Sequence[str] = (),
    rates: Sequence[float | str] | None = None,
    columns: str | Sequence[str] | None = None,
) -> Fit:
    """Fit a fluid to a rheometer's file, or to columns such as `{"rate": ..., "stress": ...}`.

    With no `model`, it is the simplest that the data support. `step` names the steps to use,
    `rates` is the range to keep, and `columns` gives headings in the place of the file's.
    """
    options: dict[str, Any] = {"step": step, "rates": rates, "columns": columns}
    return Fit(**vars(calibrate(data, model, Selection(**options))))


class Fit(Calibration):
    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The 95% confidence interval of each parameter."""
        return self.best.intervals

    @property
    def rms(self) -> float:
        """The root mean square of the relative residuals."""
        return self.best.rms

    @property
    def steps(self) -> list[str]:
        return [sweep.name for sweep in self.curve.sweeps]

    def points(self) -> list[dict[str, Any]]:
        """The data that were fitted, in SI. Dial readings have their corrected rates."""
        columns = {
            "step": [sweep.name for sweep in self.curve.sweeps for _ in sweep.rate],
            "rate": self.best.rates,
            **({"nominal_rate": self.curve.rate} if self.curve.is_dial else {}),
            "stress": self.curve.stress,
            "residual": self.best.residuals,
        }
        rows = zip(*columns.values(), strict=True)
        return output.plain([dict(zip(columns, row, strict=True)) for row in rows])

    def summary(self) -> dict[str, Any]:
        """As `--json` prints it."""
        summary = {
            "version": VERSION,
            "fluid": {"model": self.fluid.model} | self.best.values,
            "intervals": self.intervals,
            "rms": self.rms,
            "rates": self.rates,
            "steps": self.steps,
            "other_steps": self.curve.others,
            "models": {rival.kind.model: rival.rms for rival in self.rivals},
            "warnings": self.warnings,
            "left_out": self.curve.left_out,
            "points": self.points(),
        }
        return output.plain(summary)

    def table(self) -> str:
        """A `[fluid]` table. All else is a comment, so that the whole can be pasted."""
        rows = []
        for name, value in self.best.values.items():
            low, high = self.intervals[name]
            span = f"{CONFIDENCE:.0%}: {low:.4g} to {high:.4g}"
            rows.append([f"{name} = {value:.5g}", f"# {_UNITS.get(name, 'Pa s')}", span])
        rates = ", ".join(f'"{rate:.4g} 1/s"' for rate in self.rates)
        fluid = [f'model = "{self.fluid.model}"', Table(rows).text(), f"measured.rates = [{rates}]"]
        notes = [f"# {line}".rstrip() for line in self._notes()]
        return "\n".join(["[fluid]", *fluid, "", *notes])

    def _notes(self) -> list[str]:
        def listed(names: list[str]) -> str:
            return "; ".join(names[:6]) + (f"; and {len(names) - 6} more" if names[6:] else "")

        facts = [("data", f"{self.source}, {len(self.curve.rate)} points")]
        if self.steps != ["table"]:
            facts.append(("steps used", listed(self.steps)))
        if self.curve.others:
            facts.append(("not used", listed(self.curve.others)))
        if self.curve.is_dial:
            corrected = ", ".join(f"{rate:.4g}" for rate in self.best.rates[:12])
            facts.append(("Fann 35", f"the corrected rates are {corrected} 1/s"))
        facts.append(("residual", f"{percent(self.rms)} of the stress, root mean square"))
        lines = Table(facts).text().split("\n")
        if len(self.rivals) > 1:
            rows = [
                [r.kind.model, percent(r.rms), "chosen" * (r is self.best)] for r in self.rivals
            ]
            lines += ["", *Table([["model", "residual", ""], *rows]).text().split("\n")]
        warnings = [f"warning: {printable(text)}" for text in self.warnings]
        return lines + [""] * bool(warnings) + warnings

    def plot(self) -> Picture:
        """The data and the fit, above the residuals."""
        from matplotlib.ticker import LogFormatter

        from cutfem_vp.results.plot.picture import Picture, dress, literal

        picture = Picture.of_size(6.4, 5.6)
        above, below = picture.subplots(2, sharex=True, height_ratios=[3, 1])
        ends = np.cumsum([len(sweep.rate) for sweep in self.curve.sweeps])[:-1]
        columns = self.best.rates, self.curve.stress, 100 * self.best.residuals
        parts = zip(self.steps, *(np.split(each, ends) for each in columns), strict=True)
        for name, rate, stress, residual in parts:
            label = literal("data" if name == "table" else name[:60])
            above.loglog(rate, stress, "o", markersize=4, fillstyle="none", label=label)
            below.semilogx(rate, residual, "o", markersize=4, fillstyle="none")
        rates = np.geomspace(self.rates[0] / 3, self.rates[1] * 1.5, 200)
        stresses = flow_curve(self.best.kind, self.best.values)(rates)
        above.plot(rates, stresses, "k", linewidth=1, label=self.fluid.model)
        if (limit := self.fluid.yield_limit) > stresses[0] / 10:
            above.axhline(limit, color="0.5", linestyle=":", label=f"yield stress, {limit:.4g} Pa")
        below.axhline(0, color="k", linewidth=1)
        above.yaxis.set_major_formatter("{x:g}")
        above.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1.5, 0.4)))
        below.xaxis.set_major_formatter("{x:g}")
        above.set_title(literal(self.source))
        dress(above, "", "stress (Pa)")
        dress(below, "shear rate (1/s)", "fit - data (%)")
        return picture

    def save(self, directory: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the table, the summary, the points and the picture. Under MPI, on one rank."""
        paths = [Path(directory) / name for name in FILES]
        for path in paths:
            output.refuse_to_replace(path, overwrite)
        texts = self.table() + "\n", output.to_json(self.summary()), output.to_csv(self.points())
        for path, text in zip(paths, texts, strict=False):
            output.write_text(path, text, overwrite)
        self.plot().save(paths[-1], overwrite=overwrite)

    def __repr__(self) -> str:
        return self.table()
