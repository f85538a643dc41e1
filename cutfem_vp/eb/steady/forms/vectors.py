"""The vectors of the discrete problem."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array


@dataclass(eq=False)
class Unknowns:
    """Spline coefficients, nodal pressures, bodies' motions and drives; or their equations."""

    field: Array
    pressure: Array
    motions: Array
    drives: Array = dataclasses.field(default_factory=lambda: np.zeros(0))

    def __iadd__(self, change: "Unknowns") -> "Unknowns":
        self.field += change.field
        self.pressure += change.pressure
        self.motions += change.motions
        self.drives += change.drives
        return self

    def __rmul__(self, factor: float) -> "Unknowns":
        return Unknowns(*(factor * part for part in vars(self).values()))


@dataclass(eq=False)
class Local:
    """A rank's unassembled part of the momentum equations, for the splines and the bodies."""

    field: Array
    rigid: Array
    """[body, component, 1 + axis]: tested with phi_b times 1, and times each arm."""
