"""A table of measurements: the keys that were set in each trial, and the answers that it gave."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError, naming, suggest
from cutfem_vp.rheometry.headings import read_heading
from cutfem_vp.rheometry.sheets import Sheet, read_sheets, sheet_of
from cutfem_vp.rheometry.tables import Table, find_tables, numbers, numeric_columns
from cutfem_vp.studies.keys import Family, Key, as_number, unit_of_answer

type Data = str | PathLike[str] | Mapping[str, Iterable[Any]]

_HEADING = re.compile(r"(.*?)\s*(?:\[(.*)\]|\((.*)\))?")
_SKIPPED = "-"


@dataclass(frozen=True, eq=False)
class Measurements:
    keys: list[Key]
    answers: list[str]
    settings: Array
    """[trial, key], in SI."""
    values: Array
    """[trial, answer], with NaN for what was not measured."""
    warnings: list[str]

    def spread(self, count: int) -> "Measurements":
        """The trials of at most so many settings, from the least to the greatest."""
        settings, rows = np.unique(self.settings, axis=0, return_inverse=True)
        chosen = np.isin(rows, np.linspace(0, len(settings) - 1, count).round())
        return replace(self, settings=self.settings[chosen], values=self.values[chosen])


def read_measurements(
    data: Data, family: Family, columns: Sequence[str] | None = None
) -> Measurements:
    """From a file of any kind that `fit` reads, or from columns by their headings."""
    is_file = isinstance(data, str | PathLike)
    with naming(str(data) if is_file else "data"):
        sheets = read_sheets(Path(data)) if isinstance(data, str | PathLike) else [sheet_of(data)]
        tables = [table for sheet in sheets for table in find_tables(sheet) if table.lines]
        tables = tables or [table for sheet in sheets for table in _lone_column(sheet)]
        if not tables:
            raise InputError(
                "", "has no table; give a column for each key that was set, and each answer"
            )
        if any(table.texts != tables[0].texts for table in tables):
            raise InputError("", "has tables with different headings; keep those of one kind")
        return _read(tables[0], [line for t in tables for line in t.lines], family, columns)


def _lone_column(sheet: Sheet) -> Iterator[Table]:
    """An answer of the case as it stands, such as a slump, under its heading."""
    lines = [(n, row) for n, row in enumerate(sheet.rows, 1) if any(cell != "" for cell in row)]
    if lines and isinstance(text := lines[0][1][0], str) and numeric_columns(lines[1:]) == [0]:
        yield Table("", "", [text], [read_heading(text)], lines[1:])


def _read(table: Table, lines: list, family: Family, names: Sequence[str] | None) -> Measurements:
    set_keys: dict[Key, Array] = {}
    measured: dict[str, Array] = {}
    texts = table.texts if names is None else names
    numeric = numeric_columns(lines)
    for column, text in enumerate([*texts, *[""] * (numeric[-1] + 1 - len(texts))]):
        if (text := text.strip().lstrip("# ")) == _SKIPPED:
            continue
        match = _HEADING.fullmatch(text)
        meant = _meaning(match[1], family) if match and match[1] else None
        if column not in numeric:  # of remarks, unless its heading says otherwise
            if meant:
                cure = "give bare numbers, with their unit in the heading, as in 'bore [mm]'"
                raise InputError(text, f"has no numbers in its column; {cure}")
            continue
        if not (match and match[1]):
            raise InputError("", f"column {column + 1} has no heading; name them with --columns")
        if not meant:
            known = [*family.case.parameters, *family.case.outputs, "flow_rate", "pressure_drop"]
            cure = f"--columns renames or, as {_SKIPPED}, skips it; {suggest(match[1], known)}"
            raise InputError("", f"'{match[1]}' is neither a key of the case nor an answer: {cure}")
        below = table.headings[column].unit if names is None else ""
        unit = match[2] or match[3] or ("" if below in text else below)
        if meant in set_keys or meant in measured:
            raise InputError(text, "is the heading of two columns; put repeats in further rows")
        with naming(text):
            own = meant.unit if isinstance(meant, Key) else unit_of_answer(family.case, meant)
            scale = as_number(f"1 {unit}", own) if unit.strip("-") else 1
        if isinstance(meant, Key):
            set_keys[meant] = scale * numbers(lines, column)
        else:
            measured[meant] = scale * numbers(lines, column)
    if not measured:
        raise InputError(
            "", "has no column of an answer, such as pressure_drop or an output's name"
        )
    settings = np.reshape(list(set_keys.values()), (len(set_keys), len(lines))).T
    values = np.transpose(list(measured.values()))
    is_whole = np.isfinite(settings).all(axis=1) & np.isfinite(values).any(axis=1)
    lost = ", ".join(str(number) for (number, _), ok in zip(lines, is_whole, strict=True) if not ok)
    warnings = [f"left out for a missing number: line {lost}"] * bool(lost)
    return Measurements([*set_keys], [*measured], settings[is_whole], values[is_whole], warnings)


def _meaning(name: str, family: Family) -> Key | str | None:
    """A key that the case has a number for, or else an answer."""
    with suppress(InputError):
        return family.key(name)
    with suppress(InputError):
        return family.answer(name)
    return None
