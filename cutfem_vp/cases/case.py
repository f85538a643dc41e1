"""The case: everything that defines a flow, and nothing about how it is solved."""

from functools import cached_property, reduce
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field

from cutfem_vp.arrays import AXES, Array
from cutfem_vp.cases.body import AnyBody, Body
from cutfem_vp.cases.boundaries import Boundaries, Face, resolve_faces
from cutfem_vp.cases.checks import check
from cutfem_vp.cases.drag import Drag, define_drag
from cutfem_vp.cases.scales import Scales, find_scales
from cutfem_vp.cases.symmetry import Mirror, Region, find_mirror, reduce_region
from cutfem_vp.cases.tables import AnySolution, Domain, Grid, Initial, Reference, Time
from cutfem_vp.cases.walls import Wall
from cutfem_vp.formula import evaluate
from cutfem_vp.rheology.fluid import AnyFluid, Fluid
from cutfem_vp.spec import Spec


def _named(bodies: tuple[Body, ...]) -> tuple[Body, ...]:
    return tuple(
        body if body.name else body.replace(name=f"body-{number}")
        for number, body in enumerate(bodies, start=1)
    )


class Case(Spec):
    """Its fields are the tables of a case file. A case that exists has passed every check."""

    name: str = "case"
    domain: Domain
    fluid: AnyFluid
    bodies: Annotated[tuple[AnyBody, ...], AfterValidator(_named)] = ()
    boundaries: Boundaries = Boundaries()
    grid: Grid = Grid()
    time: Time | None = None
    initial: Initial = Initial()
    reference: Reference = Reference()
    exact: AnySolution | None = None
    solvers: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Options for each solver, by its name."""

    def model_post_init(self, _context: object) -> None:
        check(self)
        _ = self.mirrors, self.drag  # finding them checks them

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Case) and self.to_table() == other.to_table()

    @property
    def dimension(self) -> int:
        return len(self.domain.lower)

    @property
    def lower(self) -> Array:
        return np.array(self.domain.lower)

    @property
    def upper(self) -> Array:
        return np.array(self.domain.upper)

    @property
    def periodic(self) -> tuple[bool, ...]:
        return tuple(name in self.domain.periodic for name in AXES[: self.dimension])

    @cached_property
    def faces(self) -> tuple[Face, ...]:
        return resolve_faces(self.boundaries, self.lower, self.upper, self.periodic)

    @cached_property
    def walls(self) -> tuple[Wall, ...]:
        """One for each body, in the same order."""
        return tuple(Wall(body, self.lower, self.upper, self.periodic) for body in self.bodies)

    @cached_property
    def scales(self) -> Scales:
        return find_scales(self)

    @cached_property
    def resolved_fluid(self) -> Fluid:
        """The fluid that solvers use: any regularization left unset is chosen from the scales."""
        return self.fluid.with_defaults(self.scales.small_rate)

    @cached_property
    def mirrors(self) -> tuple[Mirror, ...]:
        axes = sorted({AXES.index(name) for name in self.domain.mirror})
        return tuple(find_mirror(self, axis) for axis in axes)

    @cached_property
    def drag(self) -> Drag | None:
        return define_drag(self)

    def region(self, mirrors: tuple[Mirror, ...] | None = None) -> Region:
        """The part of the box that is left by these mirrors; by default, by all of them."""
        return reduce_region(self, self.mirrors if mirrors is None else mirrors)

    def distance(self, points: Array) -> Array:
        """Signed distance to the nearest body, positive in the fluid."""
        distances = (wall.distance(points) for wall in self.walls)
        return reduce(np.minimum, distances, np.full(points.shape[:-1], np.inf))

    def body_force(self, points: Array, time: float = 0.0) -> Array:
        """Per volume, with the weight of the fluid at its nominal density."""
        force = np.zeros_like(points) + self.fluid.density * np.array(self.fluid.gravity or 0.0)
        if self.fluid.body_force is not None:
            force += evaluate(self.fluid.body_force, points, time)
        return force

    def samples(self, lower: Array | None = None, upper: Array | None = None) -> Array:
        """Fixed, irregular points in a box (by default the domain), to probe the case with."""
        lower = self.lower if lower is None else lower
        upper = self.upper if upper is None else upper
        return lower + np.random.default_rng(0).random((2000, self.dimension)) * (upper - lower)

    @property
    def sample_times(self) -> list[float]:
        return np.linspace(0, self.time.end, 9).tolist() if self.time else [0.0]
