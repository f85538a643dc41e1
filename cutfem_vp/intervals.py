"""Interval arithmetic: bounds that a formula keeps over whole boxes, however narrow its features.

An `Interval` takes an array's place in NumPy's functions, so formulas are evaluated as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from cutfem_vp.arrays import Array


@dataclass(frozen=True, eq=False)
class Interval(NDArrayOperatorsMixin):
    low: Array
    high: Array

    @classmethod
    def of(cls, value: Any) -> "Interval":
        return value if isinstance(value, cls) else cls(np.asarray(value), np.asarray(value))

    def __array_ufunc__(self, function: Any, _method: str, *arguments: Any) -> "Interval":
        rule = _RULES.get(function.__name__, _at_corners)
        return rule(function, *map(Interval.of, arguments))

    def __array_function__(self, _where: Any, _types: Any, arguments: Any, _keys: Any) -> Any:
        truth, then, otherwise = map(Interval.of, arguments)
        may_hold, may_fail = (truth.low != 0) | (truth.high != 0), truth.holds_zero
        first, second = (
            [np.where(is_sure, ours, theirs) for ours, theirs in zip(*ends, strict=True)]
            for is_sure, ends in (
                (may_hold, (then.ends, otherwise.ends)),
                (may_fail, (otherwise.ends, then.ends)),
            )
        )
        return _hull(*first, *second)

    @property
    def ends(self) -> tuple[Array, Array]:
        return self.low, self.high

    @property
    def holds_zero(self) -> Array:
        return (self.low <= 0) & (self.high >= 0)

    def widened(self, where: Array, low: Any, high: Any) -> "Interval":
        return Interval(np.where(where, low, self.low), np.where(where, high, self.high))


def _hull(*values: Array | float) -> Interval:
    stacked = np.array(np.broadcast_arrays(*values), dtype=float)
    return Interval(np.fmin.reduce(stacked), np.fmax.reduce(stacked))


def _at_corners(function: Any, first: Interval, second: Interval | None = None) -> Interval:
    """Of a function that is monotonic in each argument."""
    if second is None:
        return _hull(*map(function, first.ends))
    return _hull(*(function(a, b) for a in first.ends for b in second.ends))


def _even(function: Any, *arguments: Interval) -> Interval:
    sizes = [_at_corners(np.abs, each) for each in arguments]
    pairs = zip(sizes, arguments, strict=True)
    return _at_corners(function, *(s.widened(a.holds_zero, 0, s.high) for s, a in pairs))


def _within_domain(function: Any, argument: Interval) -> Interval:
    ends = (-1, 1) if function in (np.asin, np.acos) else (0, np.inf)
    return _hull(*(function(np.clip(end, *ends)) for end in argument.ends))


def _passes(argument: Interval, first: Any, period: Any) -> Array:
    """Whether it holds any of first + k x period."""
    return np.floor((argument.low - first) / period) != np.floor((argument.high - first) / period)


def _wave(function: Any, angle: Interval) -> Interval:
    found, crest = _at_corners(function, angle), np.pi / 2 * (function is np.sin)
    found = found.widened(_passes(angle, crest, 2 * np.pi), found.low, 1)
    return found.widened(_passes(angle, crest + np.pi, 2 * np.pi), -1, found.high)


def _power(function: Any, base: Interval, exponent: Interval) -> Interval:
    found = _at_corners(function, base, exponent)
    at_zero = _at_corners(function, Interval.of(0.0), exponent)
    found = found.widened(base.holds_zero, *_hull(*found.ends, *at_zero.ends).ends)
    return found.widened(base.holds_zero & (exponent.low < 0), -np.inf, np.inf)


def _remainder(function: Any, value: Interval, period: Interval) -> Interval:
    wraps = _passes(value, 0, period.low) | (period.low != period.high)
    return _at_corners(function, value, period).widened(wraps, *_hull(0.0, *period.ends).ends)


_RULES: dict[str, Callable[..., Interval]] = {
    **dict.fromkeys(["absolute", "cosh", "hypot"], _even),
    **dict.fromkeys(["sqrt", "log", "log10", "arcsin", "arccos"], _within_domain),
    **dict.fromkeys(["sin", "cos"], _wave),
    "power": _power,
    "remainder": _remainder,
    "tan": lambda f, a: _at_corners(f, a).widened(_passes(a, np.pi / 2, np.pi), -np.inf, np.inf),
    "divide": lambda f, a, b: _at_corners(f, a, b).widened(b.holds_zero, -np.inf, np.inf),
    "arctan2": lambda f, y, x: _at_corners(f, y, x).widened(
        y.holds_zero & (x.low <= 0), -np.pi, np.pi
    ),
}
