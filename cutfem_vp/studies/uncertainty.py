"""A fitted fluid's uncertainty and other keys' tolerances, carried into a case's answers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from cutfem_vp.cases.case import Case
from cutfem_vp.errors import InputError, naming, suggest
from cutfem_vp.parallel import together
from cutfem_vp.results.summary import Summary, fluid_words, quantities
from cutfem_vp.results.tables import Table, percent
from cutfem_vp.rheology import Fluid
from cutfem_vp.studies.keys import Family, Source, as_number, dotted_name
from cutfem_vp.studies.ledger import Folder
from cutfem_vp.studies.report import Report
from cutfem_vp.studies.sensitivity import given_numbers, solved
from cutfem_vp.studies.study import Study, telling
from cutfem_vp.studies.trials import Variation, prepare

LARGEST_CHANGE = 0.2
"""Of a consistency, viscosity or index in one solve. A larger one is scaled down, then up again."""
_LEAST_CHANGE = 0.03
"""Of a key in one solve, so that the difference stands out from the solver's error."""
_NEAR_ONSET = 0.5
"""A flow that is this uncertain may stop within its interval, which no derivative shows."""
_KEY = "fluid.measured.uncertainty"


def uncertainty(
    case: Source,
    solver: str | None = None,
    *,
    tolerances: Mapping[str, Any] | None = None,
    directory: Folder = None,
    keep_fields: bool = True,
    overwrite: bool = False,
    **keywords: Any,
) -> Uncertainty:
    """Give each answer the 95% interval that follows from the fluid's fit and from `tolerances`.

    A tolerance is half the width of a key's 95% interval, such as "0.1 mm" or "2%". These and the
    axes of the fit's confidence ellipsoid are independent, so their effects add in squares.
    `directory` serves as it does for `sweep`. The keywords are `settings` and those of `solve`.
    """
    family, trials = prepare(case, solver, **keywords)
    case, ledger, tolerances = family.case, trials.ledger, tolerances or {}
    with together(ledger.comm):
        axes = _axes(case, is_needed=not tolerances)
        sources = {name: (axis, 1.0) for name, axis in axes.items()}
        sources |= dict(_tolerance(family, *pair) for pair in tolerances.items())
    ledger.keep_fields, ledger.afresh = keep_fields, overwrite
    details = solver, trials.n and float(trials.n), trials.options, *[tolerances] * bool(tolerances)
    identity = ledger.claim(directory, Uncertainty, case, "uncertainty", *details)
    run, variations = trials.solve(case), {name: each for name, (each, _) in sources.items()}
    names = _answers(case, run) if run["converged"] else {}

    def study_by(adjoint: bool) -> Uncertainty:
        slopes = trials.slopes(case, run, list(names), variations if names else {}, adjoint)
        effects = {
            name: {
                source: size * slopes.values[key][source] for source, (_, size) in sources.items()
            }
            for key, name in names.items()
        }
        return Uncertainty(
            case=case,
            comm=ledger.comm,
            runs=[run, *slopes.runs.values()],
            others=list(slopes.runs),
            effects=effects,
            identity=identity,
        )

    study = study_by(adjoint=True)
    may_stop = any(spread > _NEAR_ONSET * abs(value) for value, spread in study.estimates.values())
    if may_stop and run.get("at_rest") is False:
        study = study_by(adjoint=False)
    return ledger.publish(study)


def _axes(case: Case, is_needed: bool) -> dict[str, Variation]:
    """The half-axes of the fit's confidence ellipsoid."""
    fluid, axes = case.fluid, {}
    if is_needed and (fluid.measured is None or not fluid.measured.uncertainty):
        cure = 'fit the fluid in the case, with data = "curve.csv", or give a --tolerance'
        raise InputError(_KEY, f"is unknown; {cure}")
    known = [name for name, value in fluid if isinstance(value, float)]

    def moved(changes: Mapping[str, float], reach: float) -> Case:
        values = {name: getattr(fluid, name) + reach * change for name, change in changes.items()}
        return case.replace(fluid=fluid.replace(**values))

    for number, changes in enumerate(fluid.measured.uncertainty if fluid.measured else (), start=1):
        for name in changes.keys() - set(known):
            raise InputError(_KEY, f"'{name}' is no parameter of the fluid; {suggest(name, known)}")
        scaled = [name for name in changes if name != "yield_stress" and getattr(fluid, name)]
        largest = max((abs(changes[name] / getattr(fluid, name)) for name in scaled), default=0.0)
        reach = LARGEST_CHANGE / max(largest, LARGEST_CHANGE)
        axes[f"axis {number}"] = Variation(partial(moved, changes), reach)
    return axes


def _tolerance(family: Family, name: str, given: Any) -> tuple[str, tuple[Variation, float]]:
    """A key's variation, and how much of that the tolerance is."""
    key = family.key(name)
    size, is_relative = family.size(key), str(given).endswith("%")
    with naming(name):
        width = as_number(given, "") * abs(key.value) if is_relative else as_number(given, key.unit)
    if not width > 0:
        is_zero = is_relative and not key.value
        cure = "the key is zero, so give no percentage" if is_zero else "make it positive"
        raise InputError(name, f"has a tolerance of {width:g}; {cure}")
    reach = min(max(width / size, _LEAST_CHANGE), LARGEST_CHANGE)
    return key.name, (replace(Variation.of(family, {}, {key: size}), reach=reach), width / size)


def _answers(case: Case, run: Summary) -> dict[str, str]:
    """Their names in tables, by their keys in the JSON."""
    # A drag coefficient is no answer here: the viscosity that it is divided by changes too.
    run = {key: value for key, value in solved(run).items() if key != "drag_coefficient"}
    names, given = telling(case, [run]), given_numbers(case, run)
    return {key: name for name in names if (key := dotted_name(case, name)) not in given}


class Shift(NamedTuple):
    """The fluid, moved `reach` times along one half-axis of its fit."""

    axis: int
    reach: float
    fluid: Fluid


@dataclass(kw_only=True, eq=False, repr=False)
class Uncertainty(Study):
    kind = "uncertainty"

    others: list[str]
    """A few words for each run after the first."""
    effects: dict[str, dict[str, float]]
    """By answer: its change over each half-axis of the fit, and over each key's tolerance."""
    identity: str

    @property
    def title(self) -> str:
        sources = ["the fit of its fluid"] * bool(self.shifts)
        sources += ["its tolerances"] * bool(self._keys)
        return f"Uncertainty of {self.case.name} from {' and '.join(sources) or 'its keys'}"

    @cached_property
    def shifts(self) -> list[Shift]:
        """The ends of the fit's axes, which are solved for where the adjoint does not serve."""
        return [
            Shift(number, reach, end.fluid)
            for number, axis in enumerate(_axes(self.case, is_needed=False).values())
            for reach, end in axis.ends(axis.reach or 1.0).items()
        ]

    @property
    def _keys(self) -> list[str]:
        sources = next(iter(self.effects.values()), ())
        return [name for name in sources if not name.startswith("axis ")]

    def labels(self) -> list[str]:
        return ["fit", *self.others]

    @property
    def warnings(self) -> list[str]:
        """Those of the case's own solve, which the others repeat, and any failure."""
        failures = [
            f"{label}: did not converge: {run.get('message', '')}"
            for label, run in zip(self.labels(), self.runs, strict=True)
            if not run["converged"]
        ]
        resting = {(bool(run.get("at_rest")), run.get("moves")) for run in self.runs}
        factor, spread = self.estimates.get("load_factor", (0.0, 0.0))
        is_open = len(resting) > 1 or abs(factor - 1) < spread
        onset = "the fit does not tell whether anything moves, so the intervals are rough"
        return self.runs[0]["warnings"] + failures + [onset] * is_open

    @cached_property
    def estimates(self) -> dict[str, tuple[float, float]]:
        """Each answer with the half-width of its 95% interval; none if a solve failed."""
        values = quantities(self.runs[0])
        return {
            name: (values[name] or 0.0, math.hypot(*effects.values()))
            for name, effects in self.effects.items()
            if self.converged
        }

    def _findings(self) -> dict[str, Any]:
        estimates = {
            name: {"value": value, "interval": [value - spread, value + spread]}
            | {"effects": self.effects[name]}
            for name, (value, spread) in self.estimates.items()
        }
        return {"estimates": estimates, "identity": self.identity}

    def _tables(self) -> list[Table]:
        first = self.runs[0]
        facts = [
            ("fluid", fluid_words(first)),
            ("solver", f"{first['solver']}, {len(self.runs)} solve{'s' * (len(self.runs) > 1)}"),
        ]
        if "error_estimate" in first:
            error = percent(first["error_estimate"])
            facts.append(("grid error", f"{error}, beside the intervals"))
        rows = [
            [
                self._label(name),
                value,
                f"+/- {float(f'{spread:.2g}'):g}",
                percent(spread / abs(value)) if value else None,
                *(f"{abs(self.effects[name][key]):.2g}" for key in self._keys),
            ]
            for name, (value, spread) in self.estimates.items()
        ]
        header = ["quantity", "value", "95% interval", "relative"]
        header += [f"from {key}" for key in self._keys]
        return [Table(facts), Table(rows, header)]

    def _illustrate(self, report: Report) -> None:
        report.paragraph(
            "The intervals cover the scatter of the flow curve about the fitted model, and any "
            "tolerances. They leave out the grid, the instrument's calibration, and rates that "
            "were not measured."
        )
