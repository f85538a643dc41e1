"""Least squares whose every residual is a solve: the steps to the best fit, and its intervals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy

from cutfem_vp.arrays import Array, norm

CONFIDENCE = 0.95
_BLIND = 3e-3
"""Derivatives are good to about this, so columns nearer to dependence count as dependent."""
_IDLE = 1e-6
_MOST_EVALUATIONS = 25
_WIDE, _ALIKE = 0.4, 0.95
"""Two unknowns are hard to tell apart if both are this uncertain, and this closely correlated."""


@dataclass(frozen=True, eq=False)
class Linear:
    """The residuals about a place. They and the unknowns are logarithms, or of that size."""

    place: Array
    residuals: Array
    jacobian: Array
    bars: Array
    """The solver's error in each residual."""
    least: Array
    """Bounds on the unknowns."""

    @cached_property
    def _sizes(self) -> Array:
        return np.maximum(norm(self.jacobian.T), _IDLE)

    @property
    def damped(self) -> Array:
        """With rows that keep a step from wandering where the data say nothing."""
        return np.vstack([self.jacobian, np.diag(_BLIND * self._sizes + _IDLE)])

    @cached_property
    def step(self) -> Array:
        """Gauss and Newton's."""
        wanted = np.pad(-self.residuals, (0, len(self.place)))
        bounds = self.least - self.place, np.inf
        return scipy.optimize.lsq_linear(self.damped, wanted, bounds, method="bvls").x

    def is_near(self, accuracy: float) -> bool:
        """Whether the step, taken untried, ends within the accuracy of the best fit."""
        return abs(self.step).max() ** 2 < accuracy or self.is_best(accuracy)

    def is_best(self, accuracy: float) -> bool:
        """Whether the step would gain nothing beside the solver's error and the data's scatter."""
        return _rms(self.jacobian @ self.step) < max(accuracy / 10, _rms(self.residuals) / 50)

    def stepped(self, accuracy: float) -> "Linear":
        step = self.step * min(1.0, accuracy**0.5 / abs(self.step).max(initial=1e-300))
        residuals = self.residuals + self.jacobian @ step
        return replace(self, place=self.place + step, residuals=residuals)

    @property
    def freedom(self) -> int:
        """A trial that is at rest, as it was measured, says nothing of the scatter."""
        count = np.count_nonzero(self.jacobian.any(axis=1) | (self.residuals != 0))
        return int(count) - len(self.place) + len(self.blind)

    @cached_property
    def blind(self) -> list[list[int]]:
        """The sets of unknowns of which some combination changes no residual."""
        _, singular, directions = np.linalg.svd(self._unit_columns, full_matrices=False)
        return [np.flatnonzero(abs(way) > 0.05).tolist() for way in directions[singular < _BLIND]]

    @property
    def _unit_columns(self) -> Array:
        return self.jacobian / self._sizes * (self._sizes > _IDLE)

    @cached_property
    def _inverse(self) -> Array:
        """[unknown, residual]."""
        return scipy.linalg.pinv(self._unit_columns, atol=_BLIND) / self._sizes[:, None]

    @cached_property
    def reaches(self) -> Array:
        """The half-widths of the intervals: the scatter's, with what the solver's errors add.

        Those may be independent, or all of one sign.
        """
        if self.freedom < 1:
            return np.full(len(self.place), np.inf)
        student = scipy.special.stdtrit(self.freedom, (1 + CONFIDENCE) / 2)
        scatter = student * norm(self.residuals) / self.freedom**0.5 * norm(self._inverse)
        of_solver = np.maximum(norm(self._inverse * self.bars), abs(self._inverse @ self.bars))
        reaches = np.hypot(scatter, of_solver)
        reaches[[index for unknowns in self.blind for index in unknowns]] = np.inf
        return reaches

    @cached_property
    def correlations(self) -> Array:
        rows = self._inverse / norm(self._inverse).clip(1e-300)[:, None]
        return rows @ rows.T

    @property
    def confounded(self) -> list[tuple[int, int]]:
        """The pairs that the data fix far better together than apart."""
        wide = np.flatnonzero((self.reaches > _WIDE) & np.isfinite(self.reaches)).tolist()
        return [pair for pair in combinations(wide, 2) if abs(self.correlations[pair]) > _ALIKE]


class _Near(Exception):
    pass


def descend(
    residuals: Callable[[Array], Array],
    linearize: Callable[[], Linear],
    start: Array,
    least: Array,
    accuracy: float,
) -> tuple[Linear, bool]:
    """The best fit, and whether it was reached. `linearize` is about the last residuals.

    Those are NaN where there are none, and the trust region then shrinks.
    """
    models: list[Linear] = []

    def jacobian(_change: Array) -> Array:
        models.append(model := linearize())
        if model.is_near(accuracy):
            raise _Near
        return model.damped

    try:
        scipy.optimize.least_squares(
            lambda change: np.pad(residuals(start + change), (0, len(start))),
            np.zeros(len(start)),
            jacobian,
            bounds=(np.minimum(least - start, 0), np.inf),
            method="dogbox",
            xtol=accuracy / 10,
            max_nfev=_MOST_EVALUATIONS,
        )
    except _Near:
        return models[-1].stepped(accuracy), True
    return models[-1], models[-1].is_best(10 * accuracy)  # the solver's noise hides any gain


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
