"""The error of the main quantities, from how they change between passes.

If each pass divides the error by r, the error left is the last change over r - 1. Two meshes may
agree by chance, so the change over the last two passes must bear that out.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from cutfem_vp.fem.forms.motions import force_unit
from cutfem_vp.fem.output.result import FemResult
from cutfem_vp.results.answers.listing import answer_differences
from cutfem_vp.results.measures.differences import field_differences

SLOWEST, FASTEST = 1.3, 2.5
"""The bounds on r. The energy at a singular corner never falls, though the answers may settle. And
the errors of edges and of smooth parts, which fall at different rates, may cancel for a pass."""
PATIENCE = 3
"""The passes in which the estimate must halve."""


def change_between(before: FemResult, after: FemResult) -> float:
    """The largest relative change in the quantities that `compare` bounds."""
    changes = list(answer_differences(before, after).values())
    round_off = 1e-18 * force_unit(after.part.locator.frame) * after.case.scales.speed
    if before.dissipation and after.dissipation and after.dissipation > round_off:
        # Creep is reported as no motion, but grows without bound as the fluid comes near to moving.
        if after.at_rest or any(body.held for body in after.bodies.values()):
            changes.append(abs(before.dissipation / after.dissipation - 1))
        elif not changes:
            changes.append(field_differences(before, after)["velocity_rms"])
    return max(changes, default=0.0)


@dataclass
class Estimate:
    dimension: int
    order: int = 2
    """The power of the cells' size that the error is taken to fall as: half of what the elements
    promise, or one in a plastic limit, whose velocity jumps across surfaces."""
    regularization: float = 0.0
    facets: float = 0.0
    floor: float = 0.0
    """What no pass lessens: the viscosity that a plastic limit is found with."""
    _meshes: list[tuple[int, float]] = field(default_factory=list)
    _changes: list[float] = field(default_factory=list)
    _errors: list[float] = field(default_factory=list)

    @property
    def passes(self) -> int:
        return len(self._meshes)

    def add_pass(self, cells: int, energy_error: float, change: float | None) -> None:
        """Count in a mesh, the sum of its indicators, and the change from the mesh before."""
        self._meshes.append((cells, energy_error + 1e-300))
        if change is None:
            return
        self._changes.append(change)
        ratios = self._ratios()
        last = change / (ratios[-1] - 1)
        both = sum(self._changes[-2:]) / (np.prod(ratios) - 1)
        self._errors.append(float(max(last, both)) if len(ratios) > 1 else 3 * last)

    def _ratios(self) -> list[float]:
        """r for the last two passes."""
        power = self.order / self.dimension
        return [
            max(SLOWEST, min((fine / coarse) ** power, before / after, FASTEST))
            for (coarse, before), (fine, after) in pairwise(self._meshes[-3:])
        ]

    def would_meet(self, accuracy: float, growth: float) -> bool:
        """Whether one more pass, with `growth` times the cells, is likely to meet the accuracy."""
        if not self._changes:
            return False
        ratio = self._ratios()[-1] * growth ** (self.order / self.dimension)
        return 1.5 * self._changes[-1] / (ratio - 1) + self.regularization + self.facets < accuracy

    @property
    def total(self) -> float | None:
        """The estimate, once two meshes have been solved."""
        rest = self.regularization + self.facets + self.floor
        return float(self._errors[-1] + rest) if self._errors else None

    def meets(self, accuracy: float) -> bool:
        return self.passes >= 3 and self.total is not None and self.total <= accuracy

    def obstacle(self, accuracy: float) -> str | None:
        """Why more passes would not help, if they would not."""
        errors = self._errors
        if self.passes >= 3 and errors[-1] < accuracy < self.facets + self.regularization:
            if self.facets > self.regularization:
                return "most of that is from the flat facets that a curved surface is meshed as"
            return "most of that is from the regularization, which can go no lower"
        if len(errors) > PATIENCE + 1 and errors[-1] > max(errors[-1 - PATIENCE : -1]) / 2:
            return "finer meshes do not lessen it; a force or pressure may be singular"
        return None
