"""All that a run carries from one step to the next."""

from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid.storage import Storage
from cutfem_vp.eb.vectors import assign

DRIVES = 16
"""Room for the drives, in whole cache lines."""


@dataclass(eq=False)
class State:
    values: Array
    """The drives, and then the fields."""
    dimension: int
    time: float = 0.0
    step: int = 0
    dt: float = 0.0
    """The length of the last step."""

    @classmethod
    def zeros(cls, cells: Storage) -> "State":
        return cls(np.zeros(DRIVES + (2 * cells.dimension + 2) * cells.size), cells.dimension)

    def __post_init__(self) -> None:
        dimension = self.dimension
        self.drives = self.values[: 3 * dimension]
        """What was found for given flow rates: a body force, and a pressure on each face."""
        self.fields = self.values[DRIVES:].reshape(2 * dimension + 2, -1)
        """The velocity's components, the pressure, the density, and the acceleration's."""
        self.velocity = self.fields[:dimension]
        self.pressure = self.fields[dimension]
        self.density = self.fields[dimension + 1]
        self.acceleration = self.fields[dimension + 2 :]
        """Du/Dt, as a mean over the last step."""

    def copy_from(self, other: "State") -> None:
        assign(self.values, other.values)
        self.time, self.step, self.dt = other.time, other.step, other.dt
