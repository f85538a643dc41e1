"""The paper's fit of drag against the Bingham number, and the plastic limit that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from cutfem_vp.arrays import Array

_EXPONENTS = (0.1, 1.5)
_DECADES = 2


@dataclass(frozen=True)
class DragFit:
    """drag coefficient / Bi = plastic_limit + factor x Bi^-exponent."""

    plastic_limit: float
    factor: float
    exponent: float
    critical_yield_number: float
    """Above it the yield stress holds the body: yield stress x area / force, in the limit."""
    bingham_range: tuple[float, float]
    """Of the points that were fitted."""
    misfit: float
    """The largest relative distance of those points from the curve."""

    def __call__(self, bingham: ArrayLike) -> Array:
        """The drag coefficient."""
        bingham = np.asarray(bingham, dtype=float)
        return bingham * (self.plastic_limit + self.factor * bingham**-self.exponent)

    @classmethod
    def through(
        cls, bingham: Sequence[float], drag: Sequence[float], yield_factor: float = 1.0
    ) -> Self | None:
        """The fit, or None without three points that tend to a limit. Y = yield_factor / limit.

        The exponent is not constant: for the cylinder it falls from 0.8 at Bi 1 to 0.55 at Bi
        1000. So only the top two decades of Bi are fitted, or the top three points if need be.
        """
        numbers, first = np.unique(np.array(bingham, dtype=float), return_index=True)
        plastic = numbers > 0
        numbers, ratios = numbers[plastic], np.array(drag)[first][plastic] / numbers[plastic]
        if len(numbers) < 3 or not np.all(ratios > 0):
            return None
        top = numbers >= min(numbers[-3], 0.999 * numbers[-1] / 10**_DECADES)
        numbers, ratios = numbers[top], ratios[top]

        def linear_fit(exponent: float) -> tuple[Array, Array]:
            columns = np.stack([1 / ratios, numbers**-exponent / ratios], axis=-1)
            coefficients = np.linalg.lstsq(columns, np.ones(len(ratios)))[0]
            return coefficients, columns @ coefficients - 1

        exponent = minimize_scalar(
            lambda exponent: np.sum(linear_fit(exponent)[1] ** 2),
            bounds=_EXPONENTS,
            options={"xatol": 1e-9},
        ).x
        (limit, factor), misfits = linear_fit(exponent)
        if limit <= 0 or factor <= 0:
            return None
        return cls(
            float(limit),
            float(factor),
            float(exponent),
            yield_factor / float(limit),
            (float(numbers[0]), float(numbers[-1])),
            float(np.abs(misfits).max()),
        )

    def doubts(self) -> list[str]:
        doubts = []
        highest = self.bingham_range[1]
        excess = float(self(highest)) / (highest * self.plastic_limit) - 1
        if excess > 0.1:
            doubts.append(
                f"at Bi {highest:.4g} the drag is still {excess:.0%} above the plastic limit, "
                "which is thus a long extrapolation; add larger Bingham numbers"
            )
        if self.misfit > 5e-3 or np.isclose(self.exponent, _EXPONENTS, atol=1e-3).any():
            doubts.append("the drag does not follow the fitted law closely; try a finer grid")
        return doubts
