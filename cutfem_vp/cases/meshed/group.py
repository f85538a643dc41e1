"""A named group of a mesh's boundary."""

from collections.abc import Iterator

from cutfem_vp.cases.boundaries import Boundary
from cutfem_vp.spec import Spec


class Group(Spec):
    """With the names of the faces of the box, the bodies and the ports that stand for it."""

    name: str
    condition: Boundary
    area: float
    faces: tuple[str, ...]
    bodies: tuple[str, ...]
    ports: tuple[str, ...]

    @property
    def pieces(self) -> tuple[str, ...]:
        return *self.faces, *self.bodies, *self.ports

    @property
    def is_plain_wall(self) -> bool:
        return self.condition == Boundary(type="wall")

    @property
    def has_force(self) -> bool:
        return not self.ports and self.condition.type not in ("outflow", "flow-rate")

    def keys(self, dimension: int) -> Iterator[str]:
        """Of its numbers in the JSON."""
        forces = [f"force.{axis}" for axis in range(dimension) if self.has_force]
        return (f"faces.{self.name}.{kind}" for kind in ("flow_rate", "pressure", *forces))
