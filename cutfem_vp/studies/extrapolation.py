"""Richardson extrapolation with an error bar, for data that may not be asymptotic yet.

The bar is Roache's grid convergence index with his cautious safety factor. His smaller one assumes
that the error is smooth in the spacing, and part of a cut-cell error is not: it depends on where
the wall falls within its cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from cutfem_vp.arrays import Array

TRUSTED_ORDER = 2.0
"""A faster fall is used for the value, but not trusted for the error bar: it may be luck."""

_SAFETY = 3.0
_CREDIBLE_ORDERS = (0.8, 4.5)
_SLOWEST_ORDER = 0.5
_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class Estimate:
    value: float
    """Extrapolated to zero spacing; the finest grid's where the data do not allow that."""
    error: float
    """The true value is expected within value +- error."""
    order: float | None
    """Observed on the three finest grids, if they change one way."""
    doubt: str | None = None
    """Why the data are not asymptotic, if they are not."""

    @property
    def asymptotic(self) -> bool:
        return self.doubt is None


def extrapolate(spacings: Sequence[float], values: Sequence[float]) -> Estimate:
    """The limit and its error bar, from two or more spacings in any order and any ratios."""
    coarse_first = np.argsort(spacings)[::-1]
    h = np.array(spacings, dtype=float)[coarse_first] / min(spacings)
    f = np.array(values, dtype=float)[coarse_first]
    finest, changes = float(f[-1]), np.diff(f)

    def remainders(order: float) -> Array:
        """What each of the last two changes says is left to go, if errors fall at this order."""
        return (changes / -np.diff(h**order))[-2:]

    def estimate(value: float, order: float | None, doubt: str | None) -> Estimate:
        rate = TRUSTED_ORDER if order is None else np.clip(order, _SLOWEST_ORDER, TRUSTED_ORDER)
        error = _SAFETY * np.abs(remainders(rate)).max()
        scatter = np.ptp(f[-3:]) / 2 if doubt else 0.0
        return Estimate(value, float(max(error, scatter)), order, doubt)

    if not np.isfinite(f).all():
        return Estimate(np.nan, np.nan, None, "a value is missing")
    if np.abs(changes[-2:]).max() <= _ROUND_OFF * abs(finest):
        return Estimate(finest, _ROUND_OFF * abs(finest), None)
    if len(f) == 2:
        return estimate(finest, None, "two grids show no order")
    order = observed_order(h[-3:], f[-3:])
    if order is None:
        return estimate(finest, None, "the values do not change one way")
    if order < _SLOWEST_ORDER:
        return estimate(finest, order, "the changes hardly shrink")

    doubt = None
    if not _CREDIBLE_ORDERS[0] <= order <= _CREDIBLE_ORDERS[1]:
        doubt = f"the observed order, {order:.1f}, is not credible"
    elif len(f) > 3:
        before = observed_order(h[-4:-1], f[-4:-1])
        if before is None or abs(before - order) > 0.3 * order:
            doubt = "the observed order is still changing"
    return estimate(finest + float(remainders(order)[-1]), order, doubt)


def observed_order(h: Array, f: Array) -> float | None:
    """The p for which f = limit + c h^p at three spacings, coarsest first."""
    first, second = np.diff(f)
    if np.sign(first) * np.sign(second) <= 0:
        return None

    def mismatch(order: float) -> float:
        # (x^p - 1) / p, which is smooth through p = 0.
        coarse, middle = (np.expm1(order * x) / order if order else x for x in np.log(h[:2] / h[2]))
        return float(np.log((coarse - middle) / middle) - np.log(first / second))

    low, high = -8.0, 16.0
    if mismatch(low) > 0 or mismatch(high) < 0:
        return low if mismatch(low) > 0 else high
    return float(brentq(mismatch, low, high))
