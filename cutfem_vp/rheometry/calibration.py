"""Fitting a fluid to a file: read its tables, pick the flow curve, fit, and name the doubts."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from cutfem_vp.errors import InputError, naming, suggest
from cutfem_vp.rheology import Fluid, SouzaMendesDutra
from cutfem_vp.rheology.fluid import MODELS, RateRange
from cutfem_vp.rheometry.choice import choose, polymer_rival, simplest
from cutfem_vp.rheometry.curve import FlowCurve, assemble
from cutfem_vp.rheometry.regression import PARAMETERS, POLYMER_LAWS, Estimate, estimate, limits
from cutfem_vp.rheometry.sheets import read_sheets, sheet_of
from cutfem_vp.rheometry.steps import find_steps
from cutfem_vp.rheometry.tables import find_tables
from cutfem_vp.spec import Name, Spec, as_word

MAX_POINTS = 100_000
EXTRAPOLATED = 0.8
"""A yield stress under this share of the least stress that was measured is an extrapolation."""
POOR_FIT = 0.1

type Source = str | PathLike[str] | Mapping[str, Iterable[Any]]


def _finite(rates: Any) -> Any:
    """A range may be left open above."""
    return [1e30 if r == np.inf else r for r in rates] if isinstance(rates, list | tuple) else rates


class Selection(Spec):
    """Which of a file's numbers to fit."""

    step: Annotated[
        tuple[Name, ...], BeforeValidator(lambda v: v if isinstance(v, list | tuple) else [v])
    ] = ()
    rates: Annotated[RateRange, BeforeValidator(_finite)] | None = None
    columns: Annotated[
        tuple[str, ...] | None, BeforeValidator(lambda v: v.split(",") if isinstance(v, str) else v)
    ] = None


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    source: str
    curve: FlowCurve
    best: Estimate
    rivals: list[Estimate]
    """Every model that was tried, `best` included."""

    @property
    def rates(self) -> tuple[float, float]:
        """The range that the data cover."""
        return float(self.best.rates.min()), float(self.best.rates.max())

    @cached_property
    def warnings(self) -> list[str]:
        return [*self.curve.warnings, *_doubts(self.best, self.rivals)]

    @cached_property
    def fluid(self) -> Fluid:
        """In SI, with what is known of its data."""
        changes = self.best.changes()
        known = all(abs(step) < 1e30 for change in changes for step in change.values())
        measured = {
            "rates": [f"{rate:.6g} 1/s" for rate in self.rates],
            "uncertainty": changes if known else (),
            "warnings": self.warnings,
        }
        table: dict[str, Any] = {**self.best.values, "measured": measured}
        return self.best.kind(**table)


def calibrate(
    source: Source, model: str | None, selection: Selection, keys: Collection[str] = ()
) -> Calibration:
    """With no `model`, the simplest that the data support, of those that take a case's `keys`."""
    kinds = {kind.model: kind for kind in PARAMETERS}
    if model is not None and (model := str(as_word(model))) not in kinds:
        raise InputError("model", f"'{model}' cannot be fitted; {suggest(model, kinds)}")
    is_file = isinstance(source, str | PathLike)
    name = str(source) if is_file else "data"
    with naming(name):
        sheets = read_sheets(Path(name)) if is_file else [sheet_of(source)]  # type: ignore[arg-type]
        tables = [table for sheet in sheets for table in find_tables(sheet)]
        curve = assemble(find_steps(tables, selection.columns), selection.step, selection.rates)
        rivals = [_fit(kind, curve) for kind in _possible(curve, kinds.get(model or ""))]
    # A case finds the fitted model by its name, which a user's own class may have taken.
    usable = [
        rival
        for rival in rivals
        if set(keys) <= rival.kind.model_fields.keys() and MODELS[rival.kind.model] is rival.kind
    ]
    best = rivals[0] if model else choose(usable or rivals)
    return Calibration(Path(name).name, curve, best, rivals)


def _fit(kind: type[Fluid], curve: FlowCurve) -> Estimate:
    """A polymer's law gets an upper plateau only where the data call for one."""
    fits = [estimate(kind, curve)]
    if kind in POLYMER_LAWS and _count_rates(curve) > len(PARAMETERS[kind]) + 1:
        fits.append(estimate(kind, curve, upper_plateau=True))
    return simplest(fits)


def _count_rates(curve: FlowCurve) -> int:
    return len(np.unique(np.round(np.log(curve.rate), 2)))  # rates within 1% are one


def _possible(curve: FlowCurve, asked: type[Fluid] | None) -> list[type[Fluid]]:
    """The model that was asked for, or those that leave a degree of freedom to be judged by."""
    if len(curve.rate) > MAX_POINTS:
        raise InputError("", f"has over {MAX_POINTS:,} points to fit; export fewer")
    count = _count_rates(curve)
    needed = len(PARAMETERS[asked]) if asked else 3
    if count < needed:
        what = f"the {asked.model} model needs" if asked else "choosing a model takes"
        cure = "measure at more rates" + ", or leave the choice of the model open" * (count > 2)
        raise InputError("", f"has {count} rate(s) to fit, and {what} {needed}; {cure}")
    return [asked] if asked else [kind for kind in PARAMETERS if len(PARAMETERS[kind]) < count]


def _doubts(fit: Estimate, rivals: list[Estimate]) -> Iterator[str]:
    values, intervals = fit.values, fit.intervals
    lowest = int(fit.rates.argmin())
    least = fit.curve.stress[lowest] * (1 + fit.residuals[lowest])
    if "yield_stress" in values:
        is_extrapolated = values["yield_stress"] < EXTRAPOLATED * least
        rival, other = polymer_rival(fit, rivals, strictly=not is_extrapolated), ""
        if rival:
            other = (
                f"{rival.kind.model} fits {'as well' if is_extrapolated else 'better'} with no "
                "yield stress, as for a polymer solution above its Newtonian plateau; "
            )
        if fit.freedom and intervals["yield_stress"][0] == 0:
            yield "the data do not tell the yield stress from zero"
        elif is_extrapolated:
            yield (
                f"the yield stress is an extrapolation: the stress is still {least:.3g} Pa at the "
                f"lowest rate, {fit.rates[lowest]:.4g} 1/s; {other}measure lower ones if slow flow "
                "matters"
            )
        elif rival:
            yield f"{other}measure lower rates to tell the two apart"
    if fit.freedom == 0:
        yield "there are no more points than parameters, so nothing bounds their errors"
        return
    for name, (low, high) in intervals.items():
        at_limit = (
            name.endswith("_index") and np.isclose(values[name], limits(fit.kind, name)).any()
        )
        if name != "yield_stress" and (high > 10 * low or at_limit):
            plateau = fit.kind is SouzaMendesDutra and name == "zero_shear_viscosity"
            yield f"the data do not fix {name}" + "; herschel-bulkley does without it" * plateau
    worst = int(np.abs(fit.residuals).argmax())
    miss = f"by up to {abs(fit.residuals[worst]):.1%}, at {fit.rates[worst]:.4g} 1/s"
    if fit.inflation > 1:
        yield (
            f"the model misses the data systematically, {miss}, and the intervals are widened for "
            "that; --rates keeps the fit to the rates of your flow"
        )
    elif fit.rms > POOR_FIT:
        yield f"the model fits poorly: it misses the data {miss}"
