"""The term of a fluid that varies: it moves the fields, sets the law, and adds the buoyancy."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.local import Local as Here
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.hierarchy.keys import contains
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.carried.mesh import (
    border_pieces,
    field_mesh,
    missed_in_tiles,
    points_of,
    rows_of,
)
from cutfem_vp.eb.steady.carried.points import SplinePoints
from cutfem_vp.eb.steady.cut.batches import Batch
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.drives import Load
from cutfem_vp.eb.steady.forms.term import Stage, Term
from cutfem_vp.eb.steady.forms.vectors import Local, Sums, Unknowns
from cutfem_vp.eb.steady.operator.tangent import NewtonTangent
from cutfem_vp.eb.steady.problem.motions import Motions
from cutfem_vp.errors import InputError
from cutfem_vp.parallel import together
from cutfem_vp.results.answers.gauge import Gauge
from cutfem_vp.results.result import Result
from cutfem_vp.transport.answers import Dual, reported
from cutfem_vp.transport.coupling import SOFT, Coupling
from cutfem_vp.transport.equations import Motion

_BLURRED, _FINEST = 3e-3, {2: 1 / 64, 3: 1 / 8}
"""What a tile may miss of a field's range, unless it is under so many reference lengths wide."""


class Earlier(Protocol):
    """The flow on a coarser grid."""

    space: Space
    carried: tuple[Array, Array] | None


class Varying(Term):
    """`fields` is None where the fluid varies only with place and time."""

    def __init__(self, cutting: Cutting, nodes: Space, motions: Motions) -> None:
        self._cutting, self._nodes, self._motions = cutting, nodes, motions
        problem, scales = cutting.problem, cutting.problem.scales
        if problem.case.frame_motion:
            reason = "a fluid that varies is solved in the box's frame alone; remove it"
            raise InputError("domain.frame", reason)
        self._units = np.array([scales.speed, *[scales.rate] * problem.components])
        self._power = problem.force_scale * scales.speed
        self._ends = np.cumsum([np.count_nonzero(each.volumes) for each in cutting.batches])
        self._border = list(border_pieces(cutting)) if problem.case.fields else []
        self.fields = (
            Coupling(field_mesh(cutting, self._border), problem.case)
            if problem.case.fields
            else None
        )
        self._is_ready = self._is_frozen = False
        self.force = Local.zeros(cutting.space, motions)
        """The residual of the force beyond the typical fluid's."""
        self._resultant = np.zeros(problem.components)
        self.advance()

    def advance(self) -> None:
        """Take up the problem's time and step."""
        problem, self._is_ready = self._cutting.problem, False
        if self.fields:
            self.fields.pose(problem.case, problem.fluid, problem.time, problem.step)

    def start_from(self, earlier: Earlier | None, start: Result | None) -> None:
        """Guess the fields from a coarser grid's, or else from any result's."""
        if (fields := self.fields) is None or self._is_frozen:
            return
        if earlier and earlier.carried:
            space = self._cutting.space
            fields.coefficients = np.array(space.prolonged(earlier.space, earlier.carried[0]))
        elif start and start.carried and not fields.transport.past:
            fields.start_at(fields.values_of(start))

    def reported[R: Result](self, result: R) -> R:
        """With the fields; and refused, if it has a fluid that cannot be."""
        if self.fields:
            return reported(result, self.fields)
        problem = self._cutting.problem
        with together(result.comm):
            for batch in self._cutting.batches:
                Here(
                    problem.fluid, problem.physical(batch.points()), problem.time, {}
                ).check_fluid()
        return result

    def close(self) -> None:
        if self.fields:
            self.fields.system.close()

    @property
    def unsettled(self) -> float:
        """How far the fields that the fluid feels were from solved, before their last step."""
        return self.fields.unsettled if self._is_coupled and self.fields else 0.0

    @property
    def _is_coupled(self) -> bool:
        return bool(self.fields and self.fields.is_felt and not self._is_frozen)

    @property
    def failure(self) -> str:
        return self.fields.failure if self.fields else ""

    def components(self) -> Array:
        """Marks those of the velocity that the force may drive."""
        fluid, order = self._cutting.problem.fluid, self._cutting.problem.frame.order
        pulls = np.array(fluid.gravity or np.zeros(len(order))) * ("density" in fluid.formulas)
        return np.array([f"body_force.{a}" in fluid.formulas or pulls[a] != 0 for a in order])

    def freeze(self, load: Load) -> None:
        """For a plastic limit: solve the fields at rest, and add their force to the given load."""
        self._is_frozen = True
        if self.fields:
            rest = Unknowns(self.force.field, self._nodes.zeros(1), self._motions.given)
            self.fields.settle(Motion(*(0 * part for part in self._motion(rest))))
        self._take_up()
        load.local.field += self.force.field
        load.local.rigid += self.force.rigid
        load.on_fluid = load.on_fluid + self._resultant

    def restore(self, coefficients: Array, bounds: Array, state: Unknowns) -> None:
        """Take up fields that were solved before, and leave them as they are."""
        assert self.fields is not None
        self.fields.coefficients, self._is_frozen = np.array(coefficients), True
        for drawn, ends in zip(self.fields.transport.drawn, bounds, strict=True):
            drawn += list(ends)
        self.fields.begin(self._motion(state))

    def add_residual(self, state: Unknowns, stage: Stage, out: Sums) -> None:
        if self._is_coupled and self.fields:
            is_early = stage.softening > SOFT or stage.reynolds < self._cutting.problem.reynolds
            (self.fields.begin if is_early else self.fields.step)(self._motion(state))
        if self._is_coupled or not self._is_ready:
            self._take_up()
        if not self._cutting.problem.is_limit:
            out.field += self.force.field
            out.rigid += self.force.rigid

    def follow(self, change: Unknowns) -> Unknowns:
        """The part of Newton's step that the fields can follow, which they then do."""
        if self._is_coupled and self.fields and self.fields.is_strong:
            return self.fields.follow(self._jets(change)) * change
        return change

    def finish(self, state: Unknowns) -> None:
        """Solve the fields that the fluid does not feel."""
        if self.fields and not (self.fields.is_felt or self._is_frozen):
            self.fields.settle(self._motion(state))

    def resultant(self, state: Unknowns) -> Array | float:
        return 0.0 if self._cutting.problem.is_limit else self._resultant

    def add_tangent(self, change: Unknowns, out: Sums, transposed: bool = False) -> None:
        if self._is_coupled and self.fields and self.fields.is_strong:
            self._add(self.fields.times(self._jets(change) / self._power, transposed), out)

    def add_transpose(self, dual: Unknowns, out: Sums) -> None:
        self.add_tangent(dual, out, transposed=True)

    def _by_batch(self, rows: Array, axis: int = 0) -> Iterator[tuple[Batch, Array]]:
        return zip(self._cutting.batches, np.split(rows, self._ends, axis), strict=False)

    def _jets(self, flow: Unknowns, is_change: bool = True) -> Array:
        field, rigid = flow.field.astype(float), self._motions.velocities(flow.motions)
        parts = [
            rows_of(batch, (batch.velocity if is_change else batch.strain_jets)(field, rigid))
            for batch in self._cutting.batches
        ]
        return np.concatenate([np.zeros((0, len(field), 1 + len(field))), *parts]) * self._units

    def _add(self, fluxes: Array, out: Local) -> None:
        """The transpose of `_jets`."""
        field = np.zeros(out.field.shape)
        for batch, rows in self._by_batch(fluxes * self._units):
            batch.integrate_velocity(np.ascontiguousarray(batch.in_lanes(rows)), field, out.rigid)
        out.field += field

    def _motion(self, state: Unknowns) -> Motion:
        problem, rigid = self._cutting.problem, self._motions.velocities(state.motions)
        speeds, pressures = [np.zeros(0)], [np.zeros(0)]
        for _, batch, normals, given in self._border:
            if given is None:
                velocity = rows_of(batch, batch.strain_jets(state.field, rigid)[:, :, 0])
                given = np.sum(velocity[:, : problem.dimension] * normals, axis=1)
            speeds.append(given * problem.scales.speed)
        whole = state.pressure + problem.hydrostatic_pressure(self._nodes.points())
        for batch in self._cutting.batches if self.fields and self.fields.needs_pressure else ():
            values = rows_of(batch, batch.nodal_values(self._nodes, whole)[:, 0])
            pressures.append(problem.pressure_level + problem.scales.stress * values)
        return Motion(self._jets(state, False), *map(np.concatenate, (pressures, speeds)))

    def _take_up(self) -> None:
        """Give each batch its fluid, and find the force."""
        cutting, problem, self._is_ready = self._cutting, self._cutting.problem, True
        if not problem.fluid.varying:
            return
        is_felt = self.fields is not None and self.fields.is_felt
        values = self.fields.state.values if self.fields and is_felt else np.zeros((0, 0))
        self.force, resultant = Local.zeros(cutting.space, self._motions), 0 * self._resultant
        for batch, own in self._by_batch(values, axis=1):
            here = self.equip(batch, own)
            if problem.fluid.names_of_force:
                force = here.excess_force[:, problem.frame.order] * problem.scales.length
                fluxes = batch.no_fluxes(problem.components)
                fluxes[:, :, 0] = (
                    -batch.in_lanes(force / problem.scales.stress) * batch.volumes[:, None]
                )
                resultant -= fluxes[:, :, 0].sum(axis=(0, 2))
                batch.integrate_velocity(fluxes, self.force.field, self.force.rigid)
        self._resultant = total(cutting.space.comm, resultant)
        for layer in cutting.friction if problem.is_limit else ():
            self.equip(layer)

    def equip(self, batch: Batch, values: Array | None = None) -> Here:
        """With the fluid's parameters, from the fields' values at its points if those are known."""
        problem, fluid, fields = self._cutting.problem, self._cutting.problem.fluid, self.fields
        if values is None and fields and fields.is_felt:
            jets = points_of(self._cutting, [batch]).evaluate(fields.state.coefficients)
            values = jets[..., 0].clip(*fields.state.bounds.T[..., None])
        known = dict(
            zip(map(str.lower, problem.case.fields), () if values is None else values, strict=False)
        )
        here = Here(fluid, problem.physical(batch.points()), problem.time, known)
        arrays = {
            key: np.where(
                batch.volumes > 0, batch.in_lanes(getattr(here.fluid, key)), vars(fluid)[key]
            )
            for key in fluid.formulas
            if "." not in key
        }
        batch.densities = (
            arrays.pop("density") / (fluid.density or 1) if "density" in arrays else 1.0
        )
        batch.parameters = arrays
        return here

    def missed(self, coefficients: Array) -> Array:
        assert self.fields is not None
        return missed_in_tiles(self._cutting.space, self._nodes, self.fields.mesh, coefficients)

    def unresolved(self) -> Array:
        """Collective: all ranks' tiles in which a field is blurred, the worst first."""
        grid, fields = self._cutting.space.grid, self.fields
        if fields is None or self._is_frozen:
            return grid.keys[:0]
        missed = np.max(self.missed(fields.state.coefficients) / fields.state.ranges[:, None], 0)
        widths = grid.widths.max(axis=1)
        marked = (missed > _BLURRED) & (widths > _FINEST[grid.dimension])
        keys, sizes = (
            np.concatenate(grid.comm.allgather(a[marked])) for a in (grid.keys, missed * widths)
        )
        return keys[np.lexsort([keys, -sizes.astype(np.float32)])]

    def errors_in_time(self) -> Array | float:
        """Collective: each tile's share of what the splines miss, relative to the fields' sizes.

        It reaches a tile further, since a front that meets a coarse tile is blurred for good.
        """
        if (fields := self.fields) is None:
            return 0.0
        inside, slots, near = fields.mesh.inside, self._nodes.tile_slots, self._nodes.zeros(1)
        missed = np.max(self.missed(fields.state.coefficients) / fields.sizes()[:, None], axis=0)
        np.maximum.at(near[0], slots, missed[:, None])
        self._nodes.halo.combine(near, np.maximum)
        volumes = np.bincount(inside.cells, inside.weights, len(slots))
        return near[0, slots].mean(axis=1) * volumes / fields.transport.volume

    def dual(self, gauge: Gauge, load: Sums | None) -> Dual | None:
        """The fields' part of a gauge, if they have any. It adds what it takes from the flow."""
        if self.fields is None or self._is_frozen:
            return None
        dual = Dual(self.fields, gauge, self._at_points, self.missed)
        if load is not None and dual.has_load:
            self._add(dual.on_flow(), load)
            ends, problem = (
                np.cumsum([len(each.normals) for each in self._border]),
                self._cutting.problem,
            )
            for piece, weights in zip(self._border, np.split(dual.on_speeds, ends), strict=False):
                if piece.speeds is None and weights.any():
                    fluxes, pushes = (
                        piece.batch.no_fluxes(problem.components),
                        piece.normals * weights[:, None],
                    )
                    fluxes[:, : problem.dimension, 0] = problem.scales.speed * piece.batch.in_lanes(
                        pushes
                    )
                    piece.batch.integrate_velocity(fluxes, load.field, load.rigid)
        return dual if dual.has_load or self.fields.is_felt else None

    def errors(self, dual: Dual, flow: Unknowns | None) -> Array:
        """In each tile, given the gauge's dual flow."""
        is_felt = flow is not None and self._is_coupled
        return dual.errors(self._jets(flow) / self._power if flow and is_felt else None)

    def _at_points(self, points: Array, weights: Array) -> Array:
        problem, space = self._cutting.problem, self._cutting.space
        plane = problem.frame.plane
        places = problem.scaled(plane.project(points)[0] if plane else points).clip(
            0, problem.upper
        )
        own = contains(space.grid.keys, keys := space.grid.tree.locate(places))
        basis = SplinePoints(
            problem, space, np.searchsorted(space.grid.keys, keys[own]), places[own], 1
        )
        return basis.integrate(weights[own].T[..., None] * np.eye(1, problem.dimension + 2))


class FalseInertia(Term):
    """The flow's mass in the fields' false time. It follows `Inertia`, and has only a tangent."""

    def __init__(self, cutting: Cutting, fields: Coupling, tangent: NewtonTangent) -> None:
        self._cutting, self._fields, self._transport = cutting, fields, tangent.transport

    def add_residual(self, state: Unknowns, stage: Stage, out: Sums) -> None:
        rate = stage.reynolds * self._fields.shift / self._cutting.problem.scales.rate
        for batch in self._cutting.batches if rate else ():
            for component in range(len(state.field)):
                self._transport[batch.packets, component, 1 + component] += rate * batch.volumes
