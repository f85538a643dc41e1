"""The period and the amplitude of a history's columns, where they have them."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.results.measures.histories import interpolated

_REGULAR = 0.05
"""The last two cycles differ by no more than this, in their lengths and in their swings."""
_NOISE = 1e-3
"""Of the largest column of its kind. A lesser swing is none."""
_SKIPPED = "step", "time", "dt", "courant", "dissipation", "kinetic_energy", "yielded_fraction"


def oscillations(history: list[dict[str, float]]) -> dict[str, dict[str, float]]:
    """`period`, `amplitude` and `mean` of the last whole cycle, by the columns' names."""
    if len(history) < 12 or "time" not in history[-1]:
        return {}
    names = [name for name in history[-1] if name not in _SKIPPED and "error" not in name]
    times = np.array([row.get("time", np.nan) for row in history])
    columns = {name: np.array([row.get(name, np.nan) for row in history]) for name in names}
    is_late = times > times[-1] / 2
    found: dict[str, dict[str, float]] = {}
    for name, values in columns.items():
        kin = (each for other, each in columns.items() if other[:-1] == name[:-1])
        least = _NOISE * max(abs(each[is_late]).max() for each in kin)
        if np.isfinite(values).all() and np.ptp(values[is_late]) > least:
            middle = (values[is_late].max() + values[is_late].min()) / 2
            cycles = _cycles(times, values, middle) or _cycles(times, -values, -middle)
            found |= {name: _measured(times, values, *cycles[-2:])} if cycles else {}
    return found


def _cycles(times: Array, values: Array, middle: float) -> list[float]:
    """The last three times at which it rises through the middle, if two like cycles lie between.

    The level is a little over the middle, where a fluid that stops may well rest.
    """
    level = middle + (values[times > times[-1] / 2].max() - middle) / 4
    rows = np.flatnonzero((values[:-1] < level) & (values[1:] >= level))[-3:]
    if len(rows) < 3:
        return []
    rises = times[rows] + (level - values[rows]) / np.diff(values)[rows] * np.diff(times)[rows]
    lengths, swings = np.diff(rises), [np.ptp(values[a : b + 1]) for a, b in (rows[:2], rows[1:])]
    is_regular = np.ptp(lengths) < _REGULAR * lengths[1] and np.ptp(swings) < _REGULAR * swings[1]
    return rises.tolist() if is_regular and times[-1] - rises[-1] < 1.1 * lengths[1] else []


def _measured(times: Array, values: Array, start: float, end: float) -> dict[str, float]:
    cycle = interpolated(np.linspace(start, end, 2000, endpoint=False), times, values)
    return {"period": end - start, "amplitude": np.ptp(cycle) / 2, "mean": cycle.mean()}
