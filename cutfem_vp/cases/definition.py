"""A case as data: everything that defines a flow, and nothing about how it is solved."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from cutfem_vp.arrays import AXES, Array, digest, norm
from cutfem_vp.cases.body import AnyBody, Body
from cutfem_vp.cases.boundaries import Boundaries, Boundary, Face, face_name, resolve_faces
from cutfem_vp.cases.fields import CarriedField, unread
from cutfem_vp.cases.landmarks import landmarks, places_of
from cutfem_vp.cases.measured import fitted
from cutfem_vp.cases.meshed.mixin import Meshed
from cutfem_vp.cases.motion import RigidMotion
from cutfem_vp.cases.outputs import Output
from cutfem_vp.cases.parameters import Parametric
from cutfem_vp.cases.ports import Opening, Port
from cutfem_vp.cases.slip import Slip
from cutfem_vp.cases.tables import AnySolution, Domain, Grid, Initial, Reference, Time
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError, naming
from cutfem_vp.formula import depends_on_time, evaluate
from cutfem_vp.geometry.distances import least
from cutfem_vp.geometry.flats import Distance
from cutfem_vp.geometry.patches import Patch
from cutfem_vp.geometry.quadrature import halved
from cutfem_vp.rheology.fluid import AnyFluid
from cutfem_vp.spec import Name, was_given_units

type Border = Face | Opening

_MARGIN = 1 / 16
"""In the vessel's sizes: the room around it, in a box that was left out."""
_FEW_WET = 40
"""Of the samples. With fewer in the fluid, they are drawn again from boxes that close in on it."""


def _listed(bodies: Any) -> Any:
    """A lone body or port may be written [bodies], for [[bodies]]."""
    return [bodies] if isinstance(bodies, Body | Port | dict) else bodies


def _named[T: (Body, Port)](entries: tuple[T, ...]) -> tuple[T, ...]:
    return tuple(
        each if each.name else each.replace(name=f"{type(each).__name__.lower()}-{number}")
        for number, each in enumerate(entries, start=1)
    )


def _in_capitals(word: Any) -> Any:
    return word.strip().upper() if isinstance(word, str) else word


class Definition(Parametric, Meshed):
    name: Name = "case"
    units: Annotated[Literal["SI"], BeforeValidator(_in_capitals)] | None = None
    """Set as soon as any number carries a unit. Tables and plots then show units."""
    domain: Domain = Domain()
    fluid: Annotated[AnyFluid, BeforeValidator(fitted)]
    bodies: Annotated[tuple[AnyBody, ...], BeforeValidator(_listed), AfterValidator(_named)] = ()
    ports: Annotated[tuple[Port, ...], BeforeValidator(_listed), AfterValidator(_named)] = ()
    boundaries: Boundaries = Boundaries()
    grid: Grid = Grid()
    time: Time | None = None
    initial: Initial = Initial()
    reference: Reference = Reference()
    exact: AnySolution | None = None
    fields: Annotated[dict[Name, CarriedField], BeforeValidator(unread)] = Field(
        default_factory=dict
    )
    outputs: dict[Name, Output] = Field(default_factory=dict)
    solvers: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Options for each solver, by its name."""

    def model_post_init(self, _context: object) -> None:
        if was_given_units(self):
            vars(self)["units"] = "SI"
            self.model_fields_set.add("units")

    @cached_property
    def geometry_fingerprint(self) -> str:
        """A hash of the box and the bodies' shapes, whatever their names, motions and files."""
        bodies = [[body.shape.fingerprint, body.fluid_inside] for body in self.bodies]
        return digest([self.lower, self.upper, self.periodic, bodies])

    @cached_property
    def _corners(self) -> Array:
        """The domain's, or else those of a box around the vessels."""
        if self.domain.lower is not None:
            return np.array([self.domain.lower, self.domain.upper])
        if self.domain.mesh is not None:
            return self.mesh_box
        vessels = [body.shape for body in self.bodies if body.fluid_inside and not body.gas]
        boxes = np.array([v.bounds() for v in vessels if v.dimension == vessels[0].dimension])
        if not vessels or not np.isfinite(box := [boxes[:, 0].max(0), boxes[:, 1].min(0)]).all():
            cure = "give its lower and upper corners, or a closed vessel with fluid_inside = true"
            raise InputError("domain", f"is missing; {cure}")
        return box + _MARGIN * min(vessel.size for vessel in vessels) * np.array([[-1], [1]])

    @property
    def dimension(self) -> int:
        return self._corners.shape[1]

    @property
    def lower(self) -> Array:
        return self._corners[0].copy()

    @property
    def upper(self) -> Array:
        return self._corners[1].copy()

    @property
    def periodic(self) -> tuple[bool, ...]:
        return tuple(name in self.domain.periodic for name in AXES[: self.dimension])

    @property
    def frame_motion(self) -> RigidMotion:
        """Of the frame that the case is posed in, which is the box's but for `frames.py`."""
        return RigidMotion(np.zeros(self.dimension), np.zeros(self.dimension), np.zeros(3))

    @property
    def frame_spin(self) -> Array:
        return self.frame_motion.spin

    @property
    def frame_origin(self) -> Array:
        """A point on the axis of the frame."""
        return self.frame_motion.origin

    @cached_property
    def faces(self) -> tuple[Face, ...]:
        """One that has ports is a wall around them."""
        walled = {o.host: Boundary(type="wall") for o in self.openings if isinstance(o.host, str)}
        conditions = self.boundaries.replace(**walled) if walled else self.boundaries
        return resolve_faces(
            conditions, self.lower, self.upper, self.periodic, self.wet_samples, self.distance
        )

    @cached_property
    def openings(self) -> tuple[Opening, ...]:
        """One for each port, in the same order."""
        placed = []
        for index, port in enumerate(self.ports):
            with naming(f"ports.{index}"):
                placed.append(self.placed(port))
        patches = [each.patch for each in placed]
        return tuple(replace(o, is_walled=self._is_walled(o.patch, patches)) for o in placed)

    def _is_walled(self, patch: Patch, of_ports: list[Patch]) -> bool:
        rim, near = (
            patch.plane.points(patch.rim.mean(axis=1), 0.01 * patch.width),
            0.008 * patch.width,
        )
        if any(other.holds(rim, 2 * near).any() for other in of_ports if other is not patch):
            return False
        for axis, side in np.ndindex(self.dimension, 2):
            is_still = self.boundaries[face_name(axis, side)] == Boundary(type="wall")
            if not is_still and abs(rim[:, axis] - self._corners[side, axis]).min() < near:
                return False
        moving = (
            w for w in self.walls if not w.body.sticks or w.body.is_driven or w.body.wall_velocity
        )
        return all(wall.distance(rim).min() > near for wall in moving)

    @property
    def borders(self) -> tuple[Border, ...]:
        """All that has a condition of the boundary: the faces, and then the ports."""
        return *self.faces, *self.openings

    def key_of(self, border: Border) -> str:
        """The key of the case that sets its condition."""
        if isinstance(border, Opening):
            return f"ports.{self.ports.index(border.condition)}"
        return f"boundaries.{self.boundaries.key_of(border.name)}"

    def on_ports(self, points: Array, reach: float = 0.0) -> Array:
        """Marks the points that lie on a port, or about `reach` off one."""
        marks = [port.patch.holds(points, reach) for port in self.openings]
        return np.any([np.zeros(len(points), bool), *marks], axis=0)

    @cached_property
    def walls(self) -> tuple[Wall, ...]:
        """One for each body, in the same order."""
        return tuple(Wall(body, self.lower, self.upper, self.periodic) for body in self.bodies)

    @property
    def slips(self) -> dict[str, Slip]:
        """The slip law of each body and face that has one, by its name."""
        walls: list[Body | Face] = [*self.bodies, *self.faces]
        return {each.name: each.slip for each in walls if each.slip}

    @property
    def is_closed(self) -> bool:
        """Whether nothing can pass through the box."""
        faces = (face.condition.type in ("wall", "slip") for face in self.borders)
        return not any(self.periodic) and all(faces)

    @property
    def is_fed(self) -> bool:
        """Whether a flow through the box is given, so that the pressure for it is the answer."""
        faces = (face.condition.type in ("velocity", "flow-rate") for face in self.borders)
        return self.fluid.flow_rate is not None or any(faces)

    def distance(self, points: Array) -> Array:
        """Signed distance to the nearest body, positive in the fluid."""
        if not self.walls:
            return np.full(points.shape[:-1], np.inf)
        return least([wall.field for wall in self.walls])(points)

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

    @cached_property
    def wet_bounds(self) -> tuple[Array, Array]:
        """Corners of a box that holds all the fluid: the domain, less what vessels shut out."""
        lower, upper = self.lower, self.upper
        for wall in (wall for wall in self.walls if wall.body.fluid_inside):
            low, high = wall.body.shape.bounds()
            lower = np.maximum(lower, low + wall.shifts.min(axis=0))
            upper = np.minimum(upper, high + wall.shifts.max(axis=0))
        return lower, upper

    def search_box(self, face: str = "") -> tuple[Array, Array]:
        """The corners in x, y, z and t of the wet bounds, or of a face in them, over the run."""
        box = places_of(np.array(self.wet_bounds))
        box[1, 3] = self.time.end if self.time else 0.0
        if face:
            axis = AXES.index(face[0])
            box[:, axis] = (self.lower if face == face_name(axis, 0) else self.upper)[axis]
        return box[0], box[1]

    @property
    def depth(self) -> Distance | None:
        """`distance` for points with three coordinates, if there are bodies."""
        return (lambda points: self.distance(points[:, : self.dimension])) if self.bodies else None

    @cached_property
    def _landmarks(self) -> dict[str, Array]:
        """The wet places where formulas peak: on each face by its name, and in the fluid by ""."""
        lower, upper = self.search_box()
        start, initial = np.append(upper[:3], 0.0), (self.initial.velocity, self.initial.density)
        inner = [landmarks(field, lower, start, self.depth) for field in initial]
        found = {
            "": np.vstack([*inner, landmarks(self.fluid.body_force, lower, upper, self.depth)])
        }
        for axis in np.flatnonzero(~np.array(self.periodic)).tolist():
            for name in face_name(axis, 0), face_name(axis, 1):
                fields, box = self.boundaries[name], self.search_box(name)
                found[name] = np.vstack(
                    [landmarks(field, *box, self.depth) for field in (fields.value, fields.density)]
                )
        return found

    @property
    def wet_points(self) -> Array:
        """The samples that lie in the fluid; then the landmarks of the force and initial state."""
        return np.vstack([self._samples_in_fluid, self._landmarks[""][:, : self.dimension]])

    @cached_property
    def _samples_in_fluid(self) -> Array:
        points, (low, high) = self.samples(*self.wet_bounds), self.wet_bounds
        lower, widths = low[None], (high - low)[None]
        while (is_wet := self.distance(points) > 0).sum() < _FEW_WET and 0 < len(lower) < 20_000:
            _, lower, widths = halved(lower, widths, np.arange(len(lower)))
            kept = self.distance(lower + widths / 2) > -norm(widths) / 2
            lower, widths = lower[kept], widths[kept]
            boxes = np.random.default_rng(1).permutation(np.resize(range(len(lower)), len(points)))
            points = self.samples(lower[boxes], (lower + widths)[boxes]) if kept.any() else points
        return points[is_wet]

    def face_samples(self, face: Face) -> Array:
        """Regular points of a face, within the wet bounds."""
        return face.samples(*self.wet_bounds, 257 if self.dimension == 2 else 33)

    def wet_samples(self, face: Border) -> Array:
        """Regular points of a port; or of a face, with its formulas' landmarks, in the fluid."""
        if isinstance(face, Opening):
            return face.patch.samples
        points = self.face_samples(face)
        if face.name in self._landmarks and not face.is_mirror:
            points = np.vstack([points, self._landmarks[face.name][:, : self.dimension]])
        return points[(self.distance(points) > 0) & ~self.on_ports(points)]

    def wall_points(self, wall: Wall) -> Array:
        """Irregular points of a wall that the fluid touches. What juts out gets many of them."""
        (low, high), margin = wall.body.shape.bounds(), wall.size / 4
        points = np.concatenate(
            [
                self.samples(*self.wet_bounds),
                self.samples(
                    np.maximum(low + wall.shifts[0] - margin, self.lower),
                    np.minimum(high + wall.shifts[0] + margin, self.upper),
                ),
            ]
        )
        for _ in range(4):
            distance, normals = wall.distance_and_gradient(points)
            points = points - distance[:, None] * normals
            points = np.where(self.periodic, points, points.clip(self.lower, self.upper))
        slack = 1e-7 * wall.size
        return points[(np.abs(wall.distance(points)) < slack) & (self.distance(points) > -slack)]

    @property
    def varies(self) -> bool:
        """Whether it carries fields, or its fluid is not the same everywhere."""
        return bool(self.fields or self.fluid.varying)

    @property
    def needs_paths(self) -> bool:
        """Whether it runs in time with a body that is free, or whose drive varies."""
        return self.time is not None and any(body.is_free or body.formulas for body in self.bodies)

    @property
    def even_times(self) -> list[float]:
        return np.linspace(0, self.time.end, 9).tolist() if self.time else [0.0]

    @cached_property
    def sample_times(self) -> list[float]:
        """The even ones; then, if a drive varies, uneven ones and those of its landmarks."""
        fields: list[Any] = [self.fluid.body_force]
        for boundary in (getattr(self.boundaries, name) for name in Boundaries.model_fields):
            fields += [boundary.value, boundary.density] if boundary else []
        if self.time is None or not any(depends_on_time(field) for field in fields if field):
            return self.even_times
        uneven = self.time.end * (np.sqrt([2, 3, 5, 7, 11, 13, 17, 19]) % 1)
        marked = np.vstack(list(self._landmarks.values()))[:, 3]
        return self.even_times + np.union1d(uneven, marked[marked > 0]).tolist()
