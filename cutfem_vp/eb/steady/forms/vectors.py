"""The vectors of the discrete problem."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.problem.motions import Motions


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

    @staticmethod
    def zeros(space: Space, motions: Motions, dtype: DTypeLike = float) -> "Local":
        shape = motions.fields.shape[:3]
        return Local(space.zeros(shape[1], dtype), np.zeros(shape))


@dataclass(eq=False)
class Sums(Local):
    """What terms add to: a rank's part of all the equations, or of a linear function's weights."""

    sources: Array
    """The local part of the constraint."""
    motions: Array
    """Besides `rigid`. It and `drives` are the same on every rank."""
    drives: Array
