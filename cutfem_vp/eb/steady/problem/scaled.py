"""The case in its own units, so that every tolerance means the same in any units.

Lengths are in reference lengths from the frame's lower corner, speeds in reference speeds, and
stresses in viscosity x speed / length. Vectors have the frame's components.
"""

from collections.abc import Iterable
from copy import copy
from functools import cached_property, reduce

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.analysis.equipment import speed_share
from cutfem_vp.cases.analysis.gas import is_level
from cutfem_vp.cases.case import Case, unchecked
from cutfem_vp.cases.definition import Border
from cutfem_vp.cases.limits import is_load_driven
from cutfem_vp.cases.slip import Slip
from cutfem_vp.cases.walls import Wall
from cutfem_vp.drivers.continuation import NEWTONIAN, STRONG_INERTIA
from cutfem_vp.eb.steady.problem.frame import Frame, Side
from cutfem_vp.geometry.patches import Patch
from cutfem_vp.rheology import Newtonian
from cutfem_vp.rheology.expression import Value, softened
from cutfem_vp.rheology.law import Law
from cutfem_vp.spec import value_at
from cutfem_vp.timeline.steps import Step

_SMALL_SPEED = 1e-5
"""The default regularization of a wall's law."""
_LAYER = 0.1
"""The length that turns the fluid's softening into the wall's."""


class Problem:
    """`collars` are the widths, in the case's units, across which each wall's weight rises."""

    def __init__(
        self,
        case: Case,
        frame: Frame,
        collars: Array,
        is_limit: bool = False,
        step: Step | None = None,
        time: float = 0.0,
    ) -> None:
        self.case, self.frame, self.scales = case, frame, case.flow_scales
        self.step, self.time = step, step.time if step else time
        self.dimension, self.components = frame.dimension, frame.components
        self.fluid, scales = case.resolved_fluid, self.scales
        self.lowering = 1.0
        """The regularization over the default one."""
        self._laws: dict[tuple[float, float], Law] = {}
        self.upper, self.collars = self.scaled(frame.upper), collars / scales.length
        self.images = [
            wall.images_within(reach) for wall, reach in zip(case.walls, collars, strict=True)
        ]
        """Each body's walls. The distance to the nearest would put a kink in the weight."""
        self.sticks = np.array([body.sticks for body in case.bodies], bool)
        self.gases = [index for index, body in enumerate(case.bodies) if body.gas]
        self.has_lift = any(body.wall_velocity is not None for body in case.bodies)
        self.yield_stress = self.fluid.yield_limit / scales.stress
        self.reynolds = self.fluid.density * scales.speed**2 / scales.stress
        self.area_scale = scales.length ** (case.dimension - 1)
        self.force_scale = scales.stress * self.area_scale
        self.ports = [port for port in case.openings if port.share(frame.mirrors)]
        """Those that reach into the frame."""
        self.sheets: list[tuple[int | str, Patch]] = []
        """Each flat face of a body or of the box that has ports, once."""
        for port in case.openings:
            own = (sheet for host, sheet in self.sheets if host == port.host)
            if not any(isinstance(port.host, str) or s.holds(port.patch.middle[None]) for s in own):
                self.sheets.append((port.host, port.sheet))
        borders = [*(side.face for side in frame.sides), *self.ports]
        outlets = [self.pressure_on(each) for each in borders if each and each.has_pressure]
        outlets += [body.pressure for body in case.bodies if body.gas and body.fluid_inside]
        outlets = [mirror.level for mirror in frame.mirrors if mirror.parity < 0] or outlets
        self.pressure_level = (min(outlets) + max(outlets)) / 2 if outlets else 0.0
        spin = np.cross(case.frame_spin, np.eye(3)).T / scales.rate
        self.turning = spin[np.ix_(frame.order, frame.order)]
        """The matrix of the frame's spin x, on the components."""
        self._is_closed = not any(face.is_open for face in case.borders)
        self.is_spun = self._is_closed and any(
            body.fluid_inside and norm(body.spin) < norm(body.spin + case.frame_spin)
            for body in case.bodies
        )
        """Whether a closed vessel turns with the frame. Then a known pressure bears the centrifugal
        force. In a still one inertia cancels that force, and hats would bear it far less well."""
        self.hydrostatic_gradient, self.has_body_force = self._split_body_force()
        self.rated_components, self.rated_sides = self._rated_components(), self._rated_sides()
        self.rated_ports = {
            port: value_at(port.flow_rate, self.time)
            * port.share(frame.mirrors)
            / (scales.speed * self.area_scale)
            for port in self.ports
            if port.flow_rate is not None
        }
        floats = self.hydrostatic_gradient.any() and any(b.is_free for b in case.bodies)
        self.is_limit, is_loaded = is_limit, is_limit and is_load_driven(case)
        self.finds_load_factor = is_loaded and bool(self.has_loads or floats)
        self.is_idle = is_loaded and not self.finds_load_factor
        """Whether it asks for a load factor, of loads that do no work."""

    @cached_property
    def speed_share(self) -> float:
        return speed_share(self.case, self.scales) if self.reynolds else 1.0

    @property
    def flow_reynolds(self) -> float:
        """How strong the inertia is. `reynolds` is only its coefficient."""
        if self.speed_share == 1:
            return self.reynolds
        viscosity = self.case.fluid.reference_viscosity(self.speed_share * self.scales.rate)
        return self.speed_share * self.reynolds * (self.scales.viscosity / viscosity)

    @property
    def has_strong_inertia(self) -> bool:
        return self.flow_reynolds > STRONG_INERTIA

    def _rated_components(self) -> dict[int, float]:
        """The integral over the frame of each component whose flow rate is given."""
        case, frame = self.case, self.frame
        if case.fluid.flow_rate is None:
            return {}
        scale = self.scales.speed * self.area_scale * self.scales.length * 2 ** len(frame.mirrors)
        rates = [value_at(rate, self.time) for rate in case.fluid.flow_rate]
        integrals = np.array(rates) * (case.upper - case.lower) / scale
        return {
            component: float(integrals[axis])
            for component, axis in enumerate(frame.order)
            if case.periodic[axis] and frame.is_conserved[component]
        }

    def _rated_sides(self) -> dict[Side, float]:
        """The flow in through each side where that is given."""
        region, scale = self.case.region(self.frame.mirrors), self.scales.speed * self.area_scale
        return {
            side: value_at(side.face.flow_rate, self.time)
            * region.flow_fraction(side.face.axis)
            / scale
            for side in self.frame.sides
            if side.face and side.face.flow_rate is not None
        }

    def load_factor(self, drives: Array) -> float:
        """What the case's loads are multiplied by, given the drives' multipliers."""
        return float(drives[0]) if self.finds_load_factor else 1.0

    @property
    def has_loads(self) -> bool:
        """Whether a given force, torque or pressure drives any of the flow."""
        on_bodies = any(
            np.any(body.force or 0) or np.any(body.torque or 0) for body in self.case.bodies
        )
        on_faces = any(self.outlet_pressure(side) for side in self.frame.sides if side.is_outlet)
        on_ports = any(map(self.given_pressure, self.ports))
        has_weight = bool(self.hydrostatic_gradient.any())
        on_gases = any(
            w.body.gas and (w.body.tension or (has_weight and not is_level(self.case, w)))
            for w in self.case.walls
        )
        return (
            on_bodies
            or on_faces
            or on_ports
            or bool(self.fluid.names_of_force)
            or on_gases
            or self.has_body_force
        )

    def regularized(self, factor: float) -> "Problem":
        """With the small strain rates that the case leaves unset multiplied by a factor."""
        problem, fluid = copy(self), self.case.fluid
        problem.lowering *= factor
        problem.fluid = fluid.with_defaults(problem.lowering * self.scales.small_rate)
        return problem

    def later(self, case: Case, step: Step | None = None, time: float = 0.0) -> "Problem":
        """The same run at the end of a step, or at a time, with its bodies as `case` has them."""
        problem = Problem(case, self.frame, self.collars * self.scales.length, False, step, time)
        problem.lowering, problem._laws = self.lowering, self._laws
        problem.speed_share = self.speed_share
        return problem

    @property
    def solved_case(self) -> Case:
        """The case, with its regularization filled in if that is not the default one."""
        if self.fluid == self.case.resolved_fluid:
            return self.case
        with unchecked():
            return self.case.replace(fluid=self.fluid)

    def _split_body_force(self) -> tuple[Array, bool]:
        """The uniform force that pressure alone balances in a closed box, and whether any is left.

        It can dwarf every other stress, so it is kept out of the discrete equations.
        """
        case, order = self.case, self.frame.order
        force = (
            case.body_force(case.wet_points, self.time) * self.scales.length / self.scales.stress
        )
        balanced = np.where(case.periodic, 0.0, force[0])
        if np.ptp(force, axis=0).any() or not self._is_closed:
            balanced[:] = 0
        return balanced[order], bool(np.any(force != balanced))

    def hydrostatic_pressure(self, points: Array) -> Array:
        middle = self.scaled(((self.case.lower + self.case.upper) / 2)[self.frame.along])
        pressure = (points - middle) @ self.hydrostatic_gradient[: self.dimension]
        if self.is_spun:
            pressure += self.reynolds / 2 * np.sum(self.frame_velocity(points) ** 2, axis=1)
        return pressure

    def frame_velocity(self, points: Array) -> Array:
        arms = (self.physical(points) - self.case.frame_origin)[:, self.frame.order]
        return arms @ self.turning.T / self.scales.length

    def scaled(self, points: Array) -> Array:
        """From the frame's coordinates in the case's units."""
        return (points - self.frame.lower) / self.scales.length

    def physical(self, points: Array) -> Array:
        """In the case's box."""
        return self.frame.place(self.frame.lower + self.scales.length * points)

    def measure(self, first_coordinates: Array) -> Array | float:
        """What turns an area of the frame into a volume: a circumference, or a duct's period."""
        if self.frame.is_round:
            return 2 * np.pi * first_coordinates
        if plane := self.frame.plane:
            return float((self.case.upper - self.case.lower)[plane.axis]) / self.scales.length
        return 1.0

    def law(self, softening: float = 0.0) -> Law:
        """The fluid's law, evaluated at sqrt(rate^2 + softening^2)."""

        def viscosity(rate: Value) -> Value:
            physical = self.scales.rate * softened(rate, softening)
            return self.fluid.apparent_viscosity(physical) * (1 / self.scales.viscosity)

        if (key := (self.lowering, softening)) not in self._laws:
            is_uniform = softening == NEWTONIAN
            self._laws[key] = Newtonian(viscosity=1).law() if is_uniform else Law.trace(viscosity)
        return self._laws[key]

    def wall_law(self, slip: Slip, softening: float = 0.0) -> Law:
        """Wall stress / slip speed. The Newtonian one bears a like part of the fluid's stress."""
        scales = self.scales
        scaled = Slip(
            yield_stress=slip.yield_stress / scales.stress,
            friction=slip.friction * scales.speed**slip.index / scales.stress,
            index=slip.index,
        )
        if softening == NEWTONIAN:
            friction = scaled.law(_SMALL_SPEED)(_LAYER)[0] / (1 + self.yield_stress)
            return Newtonian(viscosity=float(friction)).law()
        # A threshold far over the fluid's stress must not make the wall any stiffer.
        strength = max(1.0, scaled.yield_stress / (1 + self.yield_stress) / 10)
        return scaled.law(_SMALL_SPEED * self.lowering * strength, _LAYER * softening)

    def needs_seal(self, slip: Slip) -> bool:
        """In the limit, a layer as strong as the fluid is the fluid's own, and keeps its volume."""
        return not self.is_limit or slip.yield_stress < self.fluid.yield_limit

    @property
    def has_stiff_walls(self) -> bool:
        """Whether the terms on a wall that slips can far outweigh those of the fluid beside it."""
        slips = [body.slip for body in self.case.bodies if body.slip]
        slips += [f.slip for f in self.case.faces if f.slip and not self.is_limit]
        return any(map(self.needs_seal, slips))

    def distance(self, points: Array, bodies: Iterable[int] | None = None) -> Array:
        """To the nearest of the bodies, by default of all; positive in the fluid."""
        placed, walls = self.physical(points), self.case.walls
        distances = (
            walls[b].distance(placed) for b in (range(len(walls)) if bodies is None else bodies)
        )
        return (
            reduce(np.minimum, distances, np.full(points.shape[:-1], np.inf)) / self.scales.length
        )

    def distance_and_gradient(self, body: int | Wall, points: Array) -> tuple[Array, Array]:
        """From a body's wall. One of its `images` counts without its ports, as its weight does."""
        wall, placed = self._wall(body), self.physical(points)
        distance, gradient = wall.distance_and_gradient(placed)
        for number, sheet in self.sheets if isinstance(body, Wall) else ():
            if isinstance(number, int) and wall in self.images[number]:
                distance, gradient = sheet.opened(placed, distance, gradient)
        return distance / self.scales.length, gradient[:, self.frame.along]

    def arms(self, body: int | Wall, points: Array) -> Array:
        """From the body's pivot, along the frame's axes."""
        arms = self._wall(body).arms(self.physical(points))
        return arms[:, self.frame.along] / self.scales.length

    def _wall(self, body: int | Wall) -> Wall:
        return body if isinstance(body, Wall) else self.case.walls[body]

    def side_velocity(self, side: Side, points: Array) -> Array:
        if side.face is None:
            return np.zeros((len(points), self.components))
        velocity = side.face.velocity(self.physical(points), self.time)
        return velocity[:, self.frame.order] / self.scales.speed

    def outlet_pressure(self, side: Side) -> float:
        return self.given_pressure(side.face)

    def pressure_on(self, border: Border) -> float:
        """The given one, in the case's units."""
        return value_at(border.condition.pressure, self.time)

    def given_pressure(self, border: Border | None) -> float:
        if border is None or not border.has_pressure:
            return 0.0
        return (self.pressure_on(border) - self.pressure_level) / self.scales.stress

    def driving_force(self, points: Array) -> Array:
        """The body force, less its hydrostatic part."""
        force = self.case.body_force(self.physical(points), self.time)[:, self.frame.order]
        return force * self.scales.length / self.scales.stress - self.hydrostatic_gradient
