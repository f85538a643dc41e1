"""The vectors of the discrete problem."""

from dataclasses import dataclass

from cutfem_vp.arrays import Array


@dataclass(eq=False)
class Unknowns:
    """Spline coefficients, nodal pressures and the bodies' motions; or the equations for each."""

    field: Array
    pressure: Array
    motions: Array

    def __iadd__(self, change: "Unknowns") -> "Unknowns":
        self.field += change.field
        self.pressure += change.pressure
        self.motions += change.motions
        return self

    def __rmul__(self, factor: float) -> "Unknowns":
        return Unknowns(factor * self.field, factor * self.pressure, factor * self.motions)


@dataclass(eq=False)
class Local:
    """A rank's unassembled part of the momentum equations, for the splines and the bodies."""

    field: Array
    rigid: Array
    """[body, component, 1 + axis]: tested with phi_b times 1, and times each arm."""
