"""A fluid that varies: its fields on the mesh, the law that they set, and their buoyancy."""

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.local import Local
from cutfem_vp.errors import InputError
from cutfem_vp.fem.forms.drives import Drive
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.forms.locator import in_mesh
from cutfem_vp.fem.forms.matrices import apply
from cutfem_vp.fem.forms.motions import force_unit
from cutfem_vp.fem.forms.points import ElementPoints, field_mesh, on_boundaries
from cutfem_vp.parallel import together
from cutfem_vp.results.answers.gauge import Gauge
from cutfem_vp.results.result import Result
from cutfem_vp.rheology.fluid import Fluid
from cutfem_vp.timeline.steps import Step
from cutfem_vp.transport.answers import Dual, reported
from cutfem_vp.transport.coupling import Coupling
from cutfem_vp.transport.equations import Motion

_OVERSTATEMENT = 10
"""Of a quadratic element's error, by the jumps of its slope."""


class Varying:
    """`fields` is None where the fluid varies only with place and time."""

    def __init__(self, equations: Equations, is_limit: bool) -> None:
        self._equations, self._space, frame = equations, equations.space, equations.frame
        if frame.case.frame_motion:
            reason = "a fluid that varies is solved in the box's frame alone; remove it"
            raise InputError("domain.frame", reason)
        self._mesh, self._is_open = field_mesh(equations.constraints, equations.stress)
        assert isinstance(self._mesh.inside, ElementPoints)
        self._inside, self._speed = self._mesh.inside, frame.case.scales.speed
        self._power = force_unit(frame) * self._speed * frame.depth
        self.fields = Coupling(self._mesh, frame.case) if frame.case.fields else None
        self.is_coupled = bool(self.fields and self.fields.is_felt and not is_limit)
        self._is_limit, self._load = (
            is_limit,
            Drive(nodal=np.zeros(1), work=np.zeros(1), target=0, size=1),
        )
        self._fluid = frame.case.resolved_fluid
        self.advance(frame.case)
        if not is_limit:
            equations.loads.append(self._load)
            return
        if self.fields:
            self.fields.settle(Motion(*(0 * part for part in self._motion())))
        self._take_up()
        equations.loading.nodal += self._load.nodal
        equations.loading.work += self._load.work
        if (friction := equations.friction) and "yield_stress" in frame.case.fluid.formulas:
            here = self._local(on_boundaries(self._space, list(frame.slips))[0])
            strengths = here.fluid.yield_limit / here.typical.yield_limit + 1e-9
            friction.strengths = np.reshape(strengths, friction.volumes.shape)
            friction.yield_stress = friction.yield_stress * friction.strengths

    def advance(self, case: Case, time: float = 0.0, step: Step | None = None) -> None:
        """Take up a time, and a step."""
        self.time = time
        if step and step.origins:
            reason = "'dolfinx' has no fluid that varies around a body that moves; use 'transient'"
            raise InputError("solver", reason)
        if self.fields:
            self.fields.pose(case, self._fluid, time, step)
            self.fields.begin(self._motion())
        self._take_up()

    def regularize(self, fluid: Fluid) -> None:
        self._fluid = fluid
        if self.fields:
            self.fields.transport.fluid = fluid

    def close(self) -> None:
        if self.fields:
            self.fields.system.close()

    @property
    def carried(self) -> tuple[Array, Array] | None:
        """As a flow has them."""
        state = self.fields.state if self.fields else None
        return (state.coefficients, state.bounds) if state else None

    def start_from(self, start: Result | None) -> None:
        if self.fields and start and start.carried and not self._is_limit:
            self.fields.start_at(self.fields.values_of(start))
            self.advance(self.fields.transport.case, self.time)

    def step(self) -> None:
        assert self.fields is not None
        self.fields.step(self._motion())
        self._take_up()
        if (equations := self._equations).frame.case.time is None:
            equations.mass.value = (
                equations.reynolds * self.fields.shift / equations.frame.case.scales.rate
            )
            equations.past.x.array[:] = -equations.mass.value * equations.velocity.x.array

    def follow(self, change: Array) -> float:
        """The part of a step at the own nodes that the fields can follow, which they then do."""
        is_strong = self.fields and self.is_coupled and self.fields.is_strong
        return self.fields.follow(self._jets(change)) if self.fields and is_strong else 1.0

    def finish(self) -> None:
        """Solve the fields that the fluid does not feel."""
        if self.fields and not (self.fields.is_felt or self._is_limit):
            self.fields.settle(self._motion())

    def reported[R: Result](self, result: R) -> R:
        if self.fields:
            return reported(result, self.fields)
        with together(result.comm):
            self._local(self._inside).check_fluid()
        return result

    def _local(self, basis: ElementPoints) -> Local:
        known = {}
        if self.fields:
            state = self.fields.state
            values = basis.evaluate(state.coefficients)[..., 0].clip(*state.bounds.T[..., None])
            known = dict(zip(self.fields.transport.names, values, strict=True))
        return Local(self._fluid, basis.points, self.time, known)

    def _take_up(self) -> None:
        equations, here = self._equations, self._local(self._inside)
        equations.stress.vary(here.fluid)
        fluxes = np.zeros((len(here.points), *(len(self._mesh.components) + np.arange(2))))
        fluxes[..., 0] = here.excess_force @ self._mesh.components.T * self._inside.weights[:, None]
        self._load.nodal = self._spread(fluxes) / self._power
        self._load.work = apply(equations.constraints.velocity, self._load.nodal, transposed=True)

    def _jets(self, own: Array) -> Array:
        """In the case's units, of a velocity at the own nodes."""
        space, count = self._space, len(self._mesh.components)
        nodal = space.sum_at_nodes(np.arange(space.owned_nodes), self._speed * own)
        found = self._inside.evaluate(nodal.T).swapaxes(0, 1)
        jets = np.zeros((len(found), count, 1 + count))
        jets[:, : space.components, : 1 + space.dimension] = found[..., :-1]
        if space.frame.is_axisymmetric:
            jets[:, 2, 3] = found[:, 0, 0] / self._inside.radii
        return jets

    def _spread(self, fluxes: Array, on_speeds: Array | None = None) -> Array:
        """The transpose of `_jets`, and of the border's speeds."""
        space = self._space
        own = np.pad(fluxes[:, : space.components, : 1 + space.dimension], ((0, 0), (0, 0), (0, 1)))
        if space.frame.is_axisymmetric:
            own[:, 0, 0] += fluxes[:, 2, 3] / self._inside.radii
        local = self._inside.integrate(own.swapaxes(0, 1))
        if on_speeds is not None:
            pushes = (self._mesh.normals.T * on_speeds * self._is_open)[..., None]
            local[: space.dimension] += self._mesh.border.integrate(
                pushes * np.eye(1, own.shape[2])
            )
        return (
            self._speed
            * space.sum_at_nodes(np.arange(len(space.nodes)), local.T)[: space.owned_nodes]
        )

    def _motion(self) -> Motion:
        equations, space = self._equations, self._space
        nodal = equations.velocity.x.array.reshape(-1, space.components).T[: space.dimension]
        speeds = np.sum(self._mesh.border.evaluate(nodal)[..., 0].T * self._mesh.normals, axis=1)
        pressure = equations.nodal_pressure()[None] * space.frame.case.scales.stress
        jets, speeds = self._jets(equations.nodal_velocity), self._speed * speeds * self._is_open
        return Motion(jets, self._inside.evaluate(pressure)[0, :, 0], speeds)

    def times(self, own: Array, transposed: bool) -> Array:
        """What the fields add to the tangent, between the own nodes."""
        assert self.fields is not None
        return self._spread(self.fields.times(self._jets(own) / self._power, transposed))

    def dual_load(self, gauge: Gauge, lift: Array) -> Array | float:
        """What the fields add to a dual flow's load. `errors` is then of this gauge."""
        if self.fields is None:
            return 0.0
        self._dual = dual = Dual(self.fields, gauge, self._at_points, self._missed)
        of_lift = self.times(lift, transposed=True) if self.is_coupled else 0.0
        return self._spread(dual.on_flow(), dual.on_speeds) + of_lift

    def errors(self, flow: Array) -> Array | float:
        return self._dual.errors(self._jets(flow) / self._power) if self.fields else 0.0

    def errors_in_time(self) -> Array | float:
        """Each cell's share of what the elements miss, relative to the fields' sizes."""
        if (fields := self.fields) is None:
            return 0.0
        missed = self._missed(fields.state.coefficients) / fields.sizes()[:, None]
        volumes = self._inside.weights.reshape(self._equations.stress.volumes.shape).sum(axis=1)
        return missed.max(axis=0) * volumes / fields.transport.volume

    def _missed(self, coefficients: Array) -> Array:
        """From how far the slopes are from their means at the vertices."""
        space, stress = self._space, self._equations.stress
        slopes = self._inside.evaluate(coefficients)[..., 1:-1].swapaxes(0, 1)
        slopes = slopes.reshape(*stress.volumes.shape, -1 if len(slopes) else 0)
        hats = space.reference.shapes(1, stress.points)
        vertices = space.cell_nodes[:, : hats.shape[1]]
        rows = np.dstack([np.linalg.pinv(hats) @ slopes, np.ones(vertices.shape)])
        sums = space.sum_at_nodes(vertices, rows)
        gaps = hats @ (sums[vertices, :-1] / sums[vertices, -1:]) - slopes
        sizes = norm(gaps.reshape(*gaps.shape[:2], len(coefficients), space.dimension))
        widths = self._inside.widths[:, 0].reshape(stress.volumes.shape)
        return np.mean(sizes * widths[..., None], axis=1).T / _OVERSTATEMENT

    def _at_points(self, points: Array, weights: Array) -> Array:
        locator, space = self._equations.constraints.locator, self._space
        rows, cells, local = locator.claim(in_mesh(space.frame, points)[0])
        sums = np.zeros((len(space.nodes), weights.shape[1]))
        np.add.at(
            sums,
            space.cell_nodes[cells],
            locator.jets(cells, local)[:, 0, :, None] * weights[rows, None],
        )
        return sums.T
