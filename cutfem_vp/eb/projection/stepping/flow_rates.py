"""Given flow rates, and the drives that are found for them.

A *drive* is a uniform body force along a periodic axis, or the pressure on a face. It is one more
unknown of the projection: an impulse of it adds a potential flow, and the impulses are those that
bring every rate to its given value.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import AXES, Array
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.eb.vectors import add, clear, multiply
from cutfem_vp.errors import InputError
from cutfem_vp.spec import Varying, value_at

BLOCKED = 1e-6
"""A drive that passes less than this of what the empty box would has no way through."""

type Meter = Callable[[Array], Mapping[str, float]]
"""The flow along its axis through each face of the region, for a velocity."""


@dataclass(frozen=True)
class _Rate:
    key: str
    drive: int
    """Its place in a state's `drives`."""
    face: str
    """Where it is measured."""
    axis: int
    sign: int
    """Of the flow along the axis that the drive causes."""
    value: float
    share: float
    """Of the value: what passes through the region."""


def _rates(operators: Operators) -> list[_Rate]:
    case, region, rates = operators.grid.case, operators.grid.region, []
    closed = {face.axis for face in region.faces if not face.is_open}
    for axis, value in enumerate(case.fluid.flow_rate or ()):
        if case.periodic[axis] and axis not in closed:
            name, share = face_name(axis, 0), region.flow_fraction(axis)
            rates.append(_Rate("fluid.flow_rate", axis, name, axis, 1, value, share))
    for face in region.faces:
        if face.flow_rate is not None:
            key = f"boundaries.{case.boundaries.key_of(face.name)}.value"
            drive = case.dimension + 2 * face.axis + face.side
            flow = face.flow_rate, region.flow_fraction(face.axis)
            rates.append(_Rate(key, drive, face.name, face.axis, -face.outward, *flow))
    return rates


class FlowRates:
    """Collective. Drives that the case does not have are cleared from the state."""

    def __init__(self, operators: Operators, state: State, meter: Meter) -> None:
        self._operators, self._state, self._meter = operators, state, meter
        self._rates, grid = _rates(operators), operators.grid
        self._drives = np.array([rate.drive for rate in self._rates], int)
        state.drives[np.setdiff1d(np.arange(len(state.drives)), self._drives)] = 0
        self._varying = [
            side
            for side in operators.boundaries.sides
            if isinstance(side.face.condition.pressure, Varying)
        ]
        if not self._rates:
            return
        sides = (grid.region.upper - grid.region.lower)[[rate.axis for rate in self._rates]]
        self._areas = np.prod(grid.region.upper - grid.region.lower) / sides
        self._units = np.where(self._drives < grid.dimension, 1.0, sides)
        """Of each drive: what gives the empty box a unit gradient of pressure."""
        self._speeds = np.array([rate.value * rate.share for rate in self._rates]) / self._areas
        self._pressures = grid.cells.zeros(len(self._rates))
        self._flows = grid.cells.zeros(len(self._rates), grid.dimension)
        self.apply_drives()
        self.use_density()
        self._check_passages()
        self.move_to(state.time)

    def move_to(self, time: float) -> None:
        """Take the rates at a time, and the pressures, each with all that it adds within."""
        operators, pressure = self._operators, self._state.pressure
        if self._rates:
            flows = [value_at(rate.value, time) * rate.share for rate in self._rates]
            self._speeds = np.array(flows) / self._areas
        if self._varying:
            cells = operators.grid.cells
            change, none = cells.zeros(), cells.zeros(operators.grid.dimension)
            for side in self._varying:
                wanted = value_at(side.face.condition.pressure, time)
                change[side.faces] = wanted - pressure[side.faces]
            operators.projection.balance(change, none)
            add(pressure, change)
            operators.projection.use_pressure(pressure)

    def use_density(self) -> None:
        """Take in the density that the projection has."""
        if self._rates:
            self._find_responses()
            self._operators.projection.use_pressure(self._state.pressure)

    def _measure(self, velocity: Array) -> Array:
        """Each rate, as a speed over the whole side of the region."""
        self._operators.boundaries.fill(velocity)
        flows = self._meter(velocity)
        return np.array([rate.sign * flows[rate.face] for rate in self._rates]) / self._areas

    def _find_responses(self) -> None:
        """The pressure and the flow that a unit impulse of each drive adds."""
        projection, grid = self._operators.projection, self._operators.grid
        clear(self._flows)
        at_rest, columns = self._measure(self._flows[0]), []
        for rate, unit, pressure, flow in zip(
            self._rates, self._units, self._pressures, self._flows, strict=True
        ):
            drives = unit * (np.arange(3 * grid.dimension) == rate.drive)
            clear(pressure)
            self._set_faces(pressure, drives)
            flow[:] = drives[: grid.dimension, None]
            projection.balance(pressure, flow)
            np.subtract(drives[: grid.dimension, None], projection.pressure_gradient, out=flow)
            multiply(flow, flow, projection.mobility * grid.fluid)
            columns.append(self._measure(flow) - at_rest)
        self._response = np.column_stack(columns)
        least = BLOCKED * grid.cells.greatest(projection.mobility.max(where=grid.fluid, initial=0))
        left, gains, right = np.linalg.svd(self._response)
        self._inverse = right[gains > least].T / gains[gains > least] @ left.T[gains > least]

    def _check_passages(self) -> None:
        missed = np.abs(self._response @ self._inverse @ self._speeds - self._speeds)
        if missed.max() > 0.01 * np.abs(self._speeds).max():
            rate = self._rates[int(missed.argmax())]
            problem = f"no passage that this grid can see carries it along {AXES[rate.axis]}"
            raise InputError(rate.key, f"{problem}; check the bodies and the rates, or raise n")

    def _set_faces(self, pressure: Array, drives: Array) -> None:
        for side in self._operators.boundaries.sides:
            if side.face.flow_rate is not None:
                place = self._operators.grid.dimension + 2 * side.face.axis + side.face.side
                pressure[side.faces] = drives[place]

    def apply_drives(self) -> None:
        """Give the state's drives to the body force and to the faces' nodes."""
        self._operators.forcing.found[:] = self._state.drives[: self._operators.grid.dimension]
        self._set_faces(self._state.pressure, self._state.drives)

    def shortfall(self) -> Array:
        """The speed that each rate lacks."""
        return self._speeds - self._measure(self._state.velocity)

    def impose(self, dt: float | None = None) -> None:
        """Bring the velocity to the rates. The drives take the impulse, if it is that of a step."""
        if not self._rates:
            return
        state, projection = self._state, self._operators.projection
        impulses = self._inverse @ self.shortfall()
        for impulse, flow in zip(impulses, self._flows, strict=True):
            add(state.velocity, flow, impulse)
        if dt:
            for impulse, pressure in zip(impulses, self._pressures, strict=True):
                add(projection.potential, pressure, impulse)
                add(state.pressure, pressure, impulse / dt)
            state.drives[self._drives] += self._units * impulses / dt
            projection.use_pressure(state.pressure)
            self.apply_drives()

    def relax(self, change: Array, resistance: float) -> tuple[Array, float]:
        """Move the drives toward a steady state, in a fluid with this force per speed.

        What that does to the pressure is added to `change`. Returns the change of each drive as a
        force per volume, and the work of those on the shortfalls, per volume of a cell.
        """
        steps = np.zeros(len(self._state.drives))
        if not self._rates:
            return steps, 0.0
        shortfall = self.shortfall()
        steps[self._drives] = amounts = resistance * self._inverse @ shortfall
        for amount, pressure in zip(amounts, self._pressures, strict=True):
            add(change, pressure, amount)
        self._state.drives[self._drives] += self._units * amounts
        return steps, float(abs(amounts @ shortfall) * self._operators.grid.counts.prod())
