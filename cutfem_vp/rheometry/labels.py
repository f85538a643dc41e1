"""A table's lines, grouped by the columns that name a step, a sample or a temperature."""

import re
from collections import Counter

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.rheometry.sheets import Cell
from cutfem_vp.rheometry.tables import Line, Table, fill_down, is_missing, numbers

SAME_TEMPERATURE = 2.0
"""In degrees. Steps that are further apart count as different samples."""
SWEEPS_AGREE = 0.05
"""The relative difference in stress up to which two sweeps count as one curve."""

_SEGMENT_AND_POINT = re.compile(r"(\d+) ?[|/_-] ?\d+")
_CLOCK = re.compile(r"\d:\d\d")


def groups(table: Table, rate: Array, stress: Array) -> dict[tuple[str, str], list[Line]]:
    """The lines by their step and their sample. The rates and stresses may be in any units."""
    count = len(table.lines)
    steps, samples, doubtful = [""] * count, [""] * count, []
    for column in range(max(len(row) for _, row in table.lines)):
        kind, labels = _labels(table, column)
        kinds = len(set(labels))
        if kind == "doubtful":
            doubtful += [labels] * (1 < kinds <= count / 2)
        elif 1 < kinds <= count / (2 if kind == "sample" else 3):
            into = steps if kind == "step" else samples
            into[:] = _extended(into, labels)
        elif kind == "text" and 1 < kinds <= count / 2:
            doubtful.append(labels)
    for labels in sorted(doubtful, key=lambda each: len(set(each))):
        if not _change_at_jumps(rate, stress, labels):
            continue
        known = _extended(steps, samples)
        apart = _roughness(rate, stress, _extended(known, labels))
        if _roughness(rate, stress, known) > max(SWEEPS_AGREE, 2.5 * apart):
            samples = _extended(samples, labels)
    found: dict[tuple[str, str], list[Line]] = {}
    for step, sample, line in zip(steps, samples, table.lines, strict=True):
        found.setdefault((step, sample), []).append(line)
    return found


def _extended(names: list[str], labels: list[str]) -> list[str]:
    return [f"{name} {label}".strip() for name, label in zip(names, labels, strict=True)]


def _labels(table: Table, column: int) -> tuple[str, list[str]]:
    """What a column may name, and its label for each line.

    A doubtful column, such as one of concentrations or gaps, counts only if it parts curves.
    """
    quantity = table.headings[column].quantity if column < len(table.headings) else ""
    if quantity == "temperature":
        return quantity, _temperatures(numbers(table.lines, column))
    if quantity not in ("step", "sample", "remark", "time", ""):
        return "", []
    cells = [row[column] if column < len(row) else "" for _, row in table.lines]
    if quantity in ("step", "") and (segments := _segments(cells)):
        return "step", segments
    is_named = quantity in ("step", "sample")
    name = quantity if is_named else "".join(table.texts[column : column + 1])
    labels = fill_down([f"{name} {c:g}".strip() if isinstance(c, float) else c for c in cells])
    if is_named:
        return quantity, labels
    if any(isinstance(cell, float) for cell in cells):
        return "doubtful", labels if labels[0] and min(Counter(labels).values()) > 2 else []
    if quantity or any(is_missing(cell) or _CLOCK.search(str(cell)) for cell in cells):
        return "doubtful", labels if labels[0] else []
    return "text", labels


def _segments(cells: list[Cell]) -> list[str]:
    """RheoWin numbers the seventh point of the second segment 2|7."""
    if not isinstance(cells[0], str) or len(set(cells)) < len(cells):
        return []
    matches = [_SEGMENT_AND_POINT.fullmatch(str(cell)) for cell in cells]
    return [f"segment {match[1]}" for match in matches if match] if all(matches) else []


def _temperatures(values: Array) -> list[str]:
    ordered = np.sort(values[np.isfinite(values)])
    lowest = ordered[np.diff(ordered, prepend=-np.inf) > SAME_TEMPERATURE]
    if len(ordered) < len(values):
        return []
    return [f"{lowest[i - 1]:.0f} degrees" for i in np.searchsorted(lowest, values, "right")]


def _change_at_jumps(rate: Array, stress: Array, labels: list[str]) -> bool:
    """Whether the curve jumps where the labels change. A clock ticks in mid-curve."""
    good = (rate > 0) & (stress > 0)
    dx, dy = np.diff(np.log([rate[good], stress[good]]))
    kept = np.array(labels)[good]
    changes, strides = kept[1:] != kept[:-1], np.hypot(dx, dy)
    usual = np.median(strides[~changes]) if not changes.all() else 0.0
    return bool(2 * np.sum(strides[changes] > 2 * usual) >= changes.sum() > 0)


def _roughness(rate: Array, stress: Array, labels: list[str]) -> float:
    """The upper quartile of the points' distances from the line through their two neighbours.

    Neighbours have the same label and the next rates, and the axes are logarithmic.
    """
    good = (rate > 0) & (stress > 0)
    group = np.unique(labels, return_inverse=True)[1][good]
    x, y = np.log(rate[good]), np.log(stress[good])
    order = np.lexsort((x, group))
    group, x, y = group[order], x[order], y[order]
    share = (x[1:-1] - x[:-2]) / np.maximum(x[2:] - x[:-2], 0.01)  # rates within 1% are one
    distances = np.abs(y[1:-1] - y[:-2] - share * (y[2:] - y[:-2]))[group[2:] == group[:-2]]
    return float(np.quantile(distances, 0.75)) if len(distances) else 0.0
