"""A table's steps: its rates and stresses in SI, split by sample, step and temperature."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError
from cutfem_vp.rheometry import fann
from cutfem_vp.rheometry.headings import SI, Heading, plain_words, read_heading
from cutfem_vp.rheometry.tables import Line, Table, fill_down, is_missing

SAME_TEMPERATURE = 2.0
"""In degrees. Steps that are further apart count as different samples."""

_COLUMNS = "name the columns in order, as in --columns 'rate [1/s],stress [Pa]'"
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
    is_dial: bool = False
    oscillates: bool = False
    temperature: float = np.nan
    assumptions: tuple[str, ...] = ()

    def only(self, chosen: Array) -> "Step":
        return replace(
            self, rate=self.rate[chosen], stress=self.stress[chosen], places=self.places[chosen]
        )


def find_steps(tables: list[Table], columns: Sequence[str] | None) -> list[Step]:
    """Every step with a rate and a stress. `columns` stands in for the tables' own headings."""
    if not tables:
        cure = "give a column of rates and one of stresses, with their units in the headings alone"
        raise InputError("", f"holds no table of numbers; {cure}")
    if columns is not None:
        headings = _given_headings(columns)
        tables = [replace(table, texts=list(columns), headings=headings) for table in tables]
    steps = [step for table in tables for step in _steps(table, columns is None)]
    if steps:
        return steps
    largest = max(tables, key=lambda table: len(table.lines))
    if largest.texts or any(table.texts for table in tables if len(table.lines) > 2):
        found = ", ".join(f"'{text:.30}'" for text in largest.texts[:12] if text) or "none"
        problem = f"has no columns of shear rate and stress or viscosity: its headings are {found}"
        if any(heading.quantity == "dial" for heading in largest.headings):
            problem += ". Dial readings are read for a Fann 35 alone, which runs at 300 rpm"
        raise InputError("", f"{problem}; {_COLUMNS}")
    bare = [table for table in tables if len(table.lines) > 2] or [largest]
    return [step for table in bare for step in _bare(table)]


def _given_headings(columns: Sequence[str]) -> list[Heading]:
    headings = [read_heading(text) for text in columns]
    if not _pairs(headings):
        raise InputError(
            "", f"--columns needs a rate with a stress or a viscosity, or rpm with dial; {_COLUMNS}"
        )
    return headings


def _bare(table: Table) -> list[Step]:
    """Two columns without headings are the rate and the stress, if they look like those."""
    used = _numeric_columns(table.lines)
    if len(used) != 2:
        raise InputError("", f"has {len(used)} columns of numbers and no headings; {_COLUMNS}")
    headings = [Heading("")] * (used[1] + 1)
    headings[used[0]], headings[used[1]] = Heading("rate", "1/s"), Heading("stress", "Pa")
    first, second = (_column(table.lines, column) for column in used)
    both = (first > 0) & (second > 0)
    doubt = ""
    if any(set(column[both]) <= fann.SPEEDS and 300 in column for column in (first, second)):
        doubt = "look like a viscometer's speeds; if so, give --columns rpm,dial"
    elif len(set(first[both])) > 1:
        slope = np.polyfit(np.log(first[both]), np.log(second[both]), 1)[0]
        if slope < 0.01:
            doubt = "do not rise together; if so meant, give --columns rate,viscosity"
        elif slope > 1.05:
            doubt = "look like stress, then rate; if so, give --columns stress,rate"
    if doubt:
        raise InputError("", f"has no headings, and its columns {doubt}, or else rate,stress")
    note = "the columns have no headings, and are taken as rate in 1/s and stress in Pa"
    steps = _steps(replace(table, headings=headings), False)
    return [replace(step, assumptions=(note,)) for step in steps]


def _pairs(headings: list[Heading]) -> list[tuple[int, int]]:
    """Each column of stresses, or of what stands for them, with its column of rates."""
    for rate, stress in ("rpm", "dial"), ("rate", "stress"), ("rate", "viscosity"):
        rates, stresses = (
            [column for column, heading in enumerate(headings) if heading.quantity == quantity]
            for quantity in (rate, stress)
        )
        if rates and len(rates) == len(stresses):
            return list(zip(rates, stresses, strict=True))
        if len(rates) == 1 and stresses:
            return [(rates[0], column) for column in stresses]
        if len(stresses) == 1 and rates:
            return [(column, stresses[0]) for column in rates]
        if rates and stresses:
            return [(max([c for c in rates if c < s] or rates[:1]), s) for s in stresses]
    return []


def _steps(table: Table, check: bool) -> Iterator[Step]:
    """`check` is for the file's own headings, which may have slipped or mean something else."""
    used = _numeric_columns(table.lines)
    headings = [
        h if c in used or h.quantity not in SI else Heading("")
        for c, h in enumerate(table.headings)
    ]
    if check and not _is_fann(table):
        headings = [Heading("") if h.quantity == "dial" else h for h in headings]
    pairs = _pairs(headings)
    if check and _pairs(table.headings):
        _check_width(table)
    for (step, sample), lines in _groups(table).items() if pairs else ():
        for rate, stress in pairs:
            side = _side_label(table, rate, stress, pairs) if len(pairs) > 1 else ""
            title = ", ".join(filter(None, [table.title, sample, step, side]))
            # Whatever else a title says than the procedure is taken to name the sample.
            own = "" if table.sample else re.sub(_PROCEDURE, "", plain_words(table.title))
            words = [table.sample, own, sample, re.sub(_PROCEDURE, "", plain_words(side))]
            identity = " ".join(" ".join(words).split())
            yield _step(table, lines, rate, stress, title, identity)


def _is_fann(table: Table) -> bool:
    """Other viscometers have dials too, with other springs and bobs, but do not turn this fast."""
    speeds = (c for c, heading in enumerate(table.headings) if heading.quantity == "rpm")
    return any({300, 600} & set(_column(table.lines, column)) for column in speeds)


def _check_width(table: Table) -> None:
    width = max(column for column, text in enumerate(table.texts) if text) + 1
    for number, row in table.lines:
        if len(row) > width and isinstance(row[width], float):
            raise InputError(
                "",
                f"line {number} has more numbers than there are headings; write decimals with a "
                "point if commas part the columns, and give every column a heading",
            )


def _side_label(table: Table, rate: int, stress: int, pairs: list[tuple[int, int]]) -> str:
    """The name of one of several curves that stand side by side."""
    rates, stresses = zip(*pairs, strict=True)
    own = [c for c in (stress, rate) if (rates + stresses).count(c) == 1]
    labels = [table.headings[c].label for c in own] + [
        text for c in own for text in table.captions[c : c + 1]
    ]
    return next(filter(None, labels), f"column {own[0] + 1}")


def _step(table: Table, lines: list[Line], rate: int, stress: int, name: str, sample: str) -> Step:
    values, assumptions = [], []
    for column in rate, stress:
        heading = table.headings[column]
        try:
            values.append(_column(lines, column) * heading.scale())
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
    elif kind == "viscosity":
        values[1] = values[1] * values[0]
    else:
        _check_viscosity(table, lines, values[1] / np.where(values[0] > 0, values[0], np.nan))
    others = {h.quantity: _column(lines, c) for c, h in enumerate(table.headings) if h.quantity}
    temperatures = others.get("temperature", np.array([]))
    temperatures = temperatures[np.isfinite(temperatures)]
    step = Step(
        name,
        table.sample,
        sample,
        values[0],
        values[1],
        np.array([number for number, _ in lines]),
        is_dial=kind == "dial",
        oscillates=bool(np.mean(others.get("oscillation", np.zeros(1)) > 0) > 0.5),
        temperature=float(np.median(temperatures)) if len(temperatures) else np.nan,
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
        ratios = _column(lines, columns[0]) * table.headings[columns[0]].scale() / viscosity
    ratios = ratios[ratios > 0]
    if len(ratios) > 2 and not 0.5 < np.median(ratios) < 2 and len(_pairs(table.headings)) == 1:
        problem = f"the viscosity is {np.median(ratios):.4g} times the stress over the rate"
        raise InputError("", f"from line {lines[0][0]}, {problem}; check the units, or {_COLUMNS}")


def _groups(table: Table) -> dict[tuple[str, str], list[Line]]:
    """The lines by their step and their sample, where columns name those."""
    lines, count = table.lines, len(table.lines)
    steps, samples = [""] * count, [""] * count
    for column, heading in enumerate(table.headings):
        labels = _labels(lines, column, heading)
        if 1 < len(set(labels)) <= count / (3 if heading.quantity else 4):
            into = steps if heading.quantity == "step" else samples
            into[:] = [f"{old} {new}".strip() for old, new in zip(into, labels, strict=True)]
    groups: dict[tuple[str, str], list[Line]] = {}
    for step, sample, line in zip(steps, samples, lines, strict=True):
        groups.setdefault((step, sample), []).append(line)
    return groups


def _labels(lines: list[Line], column: int, heading: Heading) -> list[str]:
    if heading.quantity == "temperature":
        values = _column(lines, column)
        ordered = np.sort(values[np.isfinite(values)])
        lowest = ordered[np.diff(ordered, prepend=-np.inf) > SAME_TEMPERATURE]
        if len(ordered) < len(values):
            return []
        return [f"{lowest[i - 1]:.0f} degrees" for i in np.searchsorted(lowest, values, "right")]
    if heading.quantity not in ("step", "sample", ""):
        return []
    cells = [row[column] if column < len(row) else "" for _, row in lines]
    if not heading.quantity and any(isinstance(c, float) or is_missing(c) for c in cells):
        return []
    return fill_down([f"{heading.quantity} {c:g}" if isinstance(c, float) else c for c in cells])


def _numeric_columns(lines: list[Line]) -> list[int]:
    return sorted({c for _, row in lines for c, cell in enumerate(row) if isinstance(cell, float)})


def _column(lines: list[Line], column: int) -> Array:
    cells = (row[column] if column < len(row) else "" for _, row in lines)
    return np.array([c if isinstance(c, float) and abs(c) < 1e30 else np.nan for c in cells])
