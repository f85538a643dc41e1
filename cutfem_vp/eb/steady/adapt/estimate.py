"""The error bar: the indicator's sum, checked against how the answers change from pass to pass.

The indicator gives the relative error of the dissipation, which is that of a drag or a torque. If
forces drive the flow, the speed errs by more, as much as it is sensitive to them. Other answers can
err by more still. So each change between passes is also continued as a geometric series, at the
rate at which the indicator falls, and the largest of these counts.
"""

from dataclasses import dataclass, field

import numpy as np

from cutfem_vp.eb.steady.adapt.indicator import Indicator, error_gain

SAFETY = 1.4
"""On the indicator."""
SAFETY_OF_CHANGES = 1.7
SAFETY_OF_EARLIER = 1.2
"""On the last change, and on the one before."""
SAFETY_AT_FIRST = 2.5
"""On the whole, until there are two changes to go by."""
_RATES = 0.25, 0.75
"""Bounds on what a pass is taken to leave of the error."""
_CREEP_GAIN = 10
"""A regularization is taken to err the loads by at most so many times what it errs the dissipation.

Where a plug holds a body, the dual flow's measure does not vanish with the regularization.
"""
_PATIENCE = 5
"""The passes in which the estimate must halve."""


@dataclass
class Estimate:
    """Errors are relative, in the case's main quantities."""

    has_loads: bool
    has_answers: bool
    """If not, changes are those of the velocity field, which the indicator's sum does not bound."""
    of_regularization: float = 0.0
    of_grids: list[float] = field(default_factory=list)
    indicated: list[float] = field(default_factory=list)
    sensitivity: float = 1.0
    is_exact: bool = False
    early_margin: float = 1.0
    """A factor in the last estimate that further passes lift, however little they refine."""
    _tail: float = 0.0

    def add_pass(self, indicator: Indicator, change: float | None, at_rest: bool = False) -> None:
        """`change` is that of the main quantities since the last pass, if there was one."""
        if indicator.is_rigid:
            self.of_grids, self.of_regularization = [*self.of_grids, 0.0], 0.0
            self.indicated.append(1e-300)
            self.has_answers = self.is_exact = True
            return
        index = indicator.stiffness / indicator.dissipation
        is_loaded = self.has_loads and not at_rest
        self.sensitivity = 1 / index if is_loaded else 1.0
        self.indicated.append(error_gain(index, is_loaded) * indicator.total + 1e-300)
        creep = self.sensitivity * abs(indicator.creep) / indicator.dissipation
        of_loads = min(abs(indicator.creep_of_loads), _CREEP_GAIN * creep)
        self.of_regularization = 0.0 if at_rest else max(creep, of_loads)
        error = SAFETY * self.indicated[-1] * self.has_answers
        if change is not None:
            rate = float(np.clip(self.indicated[-1] / self.indicated[-2], *_RATES))
            earlier, self._tail = rate * self._tail, change * rate / (1 - rate)
            error = max(
                error, SAFETY_OF_CHANGES * self._tail, SAFETY_OF_EARLIER * earlier
            )  # two grids may agree by chance
        self.early_margin = SAFETY_AT_FIRST if self.passes < 2 else 1.0
        self.of_grids.append(error * self.early_margin)

    @property
    def total(self) -> float | None:
        """None until there is something to go by."""
        return (
            self.of_grids[-1] + self.of_regularization
            if self.has_answers or self.passes > 1
            else None
        )

    @property
    def passes(self) -> int:
        return len(self.of_grids)

    def meets(self, accuracy: float) -> bool:
        return self.is_exact or (self.passes >= 2 and (self.total or 0.0) <= accuracy)

    @property
    def has_stalled(self) -> bool:
        recent, earlier = self.of_grids[-2:], self.of_grids[1:][-_PATIENCE - 2 : -_PATIENCE]
        return len(earlier) == 2 and min(recent) > max(earlier) / 2
