"""A table's steps: its rates and stresses in SI, split by sample, step and temperature."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError
from cutfem_vp.rheometry import fann
from cutfem_vp.rheometry.columns import (
    NAME_THEM,
    flow_pairs,
    guessed,
    has_fann_speeds,
    pairs,
    refusal,
    renamed,
)
from cutfem_vp.rheometry.headings import SI, plain_words
from cutfem_vp.rheometry.labels import groups
from cutfem_vp.rheometry.tables import Line, Table, numbers

_PROCEDURE = (
    r"\b(?:flow|sweep|curves?|ramp|up|down|upward|downward|increasing|decreasing|forward|backward"
    r"|reverse|step|interval|part|run|repeat|fliesskurve|auf|ab|aufwarts|abwarts|courbe"
    r"|d ecoulement|montee|descente)(?: ?\d+)?\b"
)


@dataclass(frozen=True, eq=False)
class Step:
    name: str
    specimen: str
    """The sample's name, where an instrument gives it."""
    sample: str
    """All that tells this step's sample from another."""
    rate: Array
    """NaN where a cell holds no number. For dial readings, the nominal rate."""
    stress: Array
    places: Array
    """The line of each point."""
    temperatures: Array
    is_dial: bool = False
    oscillates: bool = False
    part: str = ""
    """For what was cut from a longer step: "ramp", "hold" or "start-up"."""
    assumptions: tuple[str, ...] = ()

    def only(self, chosen: Array) -> "Step":
        return replace(
            self,
            rate=self.rate[chosen],
            stress=self.stress[chosen],
            places=self.places[chosen],
            temperatures=self.temperatures[chosen],
        )

    @property
    def known_temperatures(self) -> Array:
        return self.temperatures[np.isfinite(self.temperatures)]


def find_steps(tables: list[Table], columns: Sequence[str] | None) -> list[Step]:
    """Every step with a rate and a stress. `columns` stands in for the tables' own headings."""
    if not tables:
        cure = "give a column of rates and one of stresses, with their units in the headings alone"
        raise InputError("", f"holds no table of numbers; {cure}")
    if columns is not None:
        tables = [renamed(table, columns) for table in tables]
    steps = [step for table in tables for step in _steps(table, columns is None)]
    if steps:
        return steps
    largest = max(tables, key=lambda table: len(table.lines))
    if largest.texts or any(table.texts for table in tables if len(table.lines) > 2):
        raise refusal(largest)
    bare = [table for table in tables if len(table.lines) > 2] or [largest]
    return [step for table in bare for step in _steps(guessed(table), False)]


def _steps(table: Table, check: bool) -> Iterator[Step]:
    if not (curves := flow_pairs(table, check)):
        return
    rates, stresses = (numbers(table.lines, column) for column in curves[0])
    if table.headings[curves[0][1]].quantity == "viscosity":
        stresses = stresses * rates
    for (step, sample), lines in groups(table, rates, stresses).items():
        for rate, stress in curves:
            side = _side_label(table, rate, stress, curves) if len(curves) > 1 else ""
            title = ", ".join(filter(None, [table.title, sample, step, side]))
            # Whatever else a title says than the procedure is taken to name the sample.
            own = "" if table.sample else re.sub(_PROCEDURE, "", plain_words(table.title))
            words = [table.sample, own, sample, re.sub(_PROCEDURE, "", plain_words(side))]
            identity = " ".join(" ".join(words).split())
            yield _step(table, lines, rate, stress, title, identity)


def _side_label(table: Table, rate: int, stress: int, curves: list[tuple[int, int]]) -> str:
    """The name of one of several curves that stand side by side."""
    rates, stresses = zip(*curves, strict=True)
    own = [c for c in (stress, rate) if (rates + stresses).count(c) == 1]
    labels = [table.headings[c].label for c in own] + [
        text for c in own for text in table.captions[c : c + 1]
    ]
    return next(filter(None, labels), f"column {own[0] + 1}")


def _step(table: Table, lines: list[Line], rate: int, stress: int, name: str, sample: str) -> Step:
    values, assumptions = [], list(table.assumptions)
    for column in rate, stress:
        heading = table.headings[column]
        try:
            values.append(numbers(lines, column) * heading.scale())
        except InputError as error:
            problem = f"the column '{table.texts[column]:.40}': {error.problem}"
            raise InputError("", problem) from None
        if not heading.unit and heading.quantity in ("rate", "stress", "viscosity"):
            assumptions.append(
                f"the {heading.quantity} has no unit, and is taken in {SI[heading.quantity]}"
            )
    kind = table.headings[stress].quantity
    if kind == "dial":
        values = [values[0] * fann.RATE_PER_RPM, values[1] * fann.STRESS_PER_DEGREE]
        if not has_fann_speeds(table):
            assumptions.append("the dial is taken for a Fann 35's, with its usual bob and spring")
    elif kind == "viscosity":
        values[1] = values[1] * values[0]
    else:
        _check_viscosity(table, lines, values[1] / np.where(values[0] > 0, values[0], np.nan))
    others = {h.quantity: numbers(lines, c) for c, h in enumerate(table.headings) if h.quantity}
    step = Step(
        name,
        table.sample,
        sample,
        values[0],
        values[1],
        np.array([number for number, _ in lines]),
        others.get("temperature", np.full(len(lines), np.nan)),
        is_dial=kind == "dial",
        oscillates=bool(np.mean(others.get("oscillation", np.zeros(1)) > 0) > 0.5),
        assumptions=tuple(assumptions),
    )
    # Of curves side by side, the shorter end in blank cells.
    blank = [all(row[c : c + 1] in ([], [""]) for c in (rate, stress)) for _, row in lines]
    return step.only(~np.array(blank))


def _check_viscosity(table: Table, lines: list[Line], viscosity: Array) -> None:
    """A column of viscosities shows up headings that have slipped, and wrong units."""
    columns = [c for c, heading in enumerate(table.headings) if heading.quantity == "viscosity"]
    if len(columns) != 1 or not table.headings[columns[0]].has_known_unit:
        return
    with np.errstate(all="ignore"):
        ratios = numbers(lines, columns[0]) * table.headings[columns[0]].scale() / viscosity
    ratios = ratios[ratios > 0]
    if len(ratios) > 2 and not 0.5 < np.median(ratios) < 2 and len(pairs(table.headings)) == 1:
        problem = f"the viscosity is {np.median(ratios):.4g} times the stress over the rate"
        raise InputError("", f"from line {lines[0][0]}, {problem}; check the units, or {NAME_THEM}")
