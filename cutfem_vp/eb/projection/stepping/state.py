"""All that a run carries from one step to the next."""

from dataclasses import dataclass

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid.storage import Storage
from cutfem_vp.eb.vectors import assign


@dataclass(eq=False)
class State:
    fields: Array
    """The velocity's components, the pressure, the density, and the acceleration's components."""
    time: float = 0.0
    step: int = 0
    dt: float = 0.0
    """The length of the last step."""

    @classmethod
    def zeros(cls, cells: Storage) -> "State":
        return cls(cells.zeros(2 * cells.dimension + 2))

    def __post_init__(self) -> None:
        dimension = len(self.fields) // 2 - 1
        self.velocity = self.fields[:dimension]
        self.pressure = self.fields[dimension]
        self.density = self.fields[dimension + 1]
        self.acceleration = self.fields[dimension + 2 :]
        """Du/Dt, as a mean over the last step."""

    def copy_from(self, other: "State") -> None:
        assign(self.fields, other.fields)
        self.time, self.step, self.dt = other.time, other.step, other.dt
