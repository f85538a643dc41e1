"""Solving for the fields, alone or within the flow's Newton method.

With A the fields' tangent, B the flow's residual per field and C the fields' per velocity, the
fields are eliminated: the flow's tangent gains -B A^-1 C, and each flow's step follows one of the
fields. Far from a solution those are steps in a false time, as long as the fluid can follow. So the
iteration goes the way that the fields would, and a runaway shows as one.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.analysis.fields import buoyancy, starts_of
from cutfem_vp.cases.case import Case
from cutfem_vp.drivers.continuation import STRONG_INERTIA
from cutfem_vp.formula import evaluate, variables_in
from cutfem_vp.results.measures.probing import probe
from cutfem_vp.results.result import Result
from cutfem_vp.rheology.fluid import Fluid
from cutfem_vp.timeline.steps import Step
from cutfem_vp.transport.equations import Motion, State
from cutfem_vp.transport.mesh import Mesh, System
from cutfem_vp.transport.setting import Transport
from cutfem_vp.transport.tangent import BEARABLE, Tangent

SOFT = 0.01
"""While the law is softened by more than this, the flow is no guide to the fields."""
_SLIGHT = 0.1
"""Of the bearable change: a step that is too short to do harm."""
_GROWTH = 0.25, 8.0
"""Bounds on what each step multiplies the false time step by."""
_ENDLESS, _RUNAWAY = 300.0, 1e-3
"""False time steps, in the fields' own time. The first is Newton's step, and the last a blow-up."""
_SETTLED, _MOST_STEPS = 1e-6, 200
_POOR, _STIFF = 0.6, 10.0
"""A step in time holds the fields, unless an iteration leaves this much or the feedback is this."""
_SWINGING = 3.0
"""The feedback of a step that lasts a quarter of a buoyant swing."""
_FRONT_STEP = 1.0
"""In cells: how far a step in time should move a front that no diffusion widens."""
_LEAST_SIZE, _LEAST_RISE = 0.1, 0.05
"""Of a field's range: what its errors are relative to, and what a front rises by in a cell."""
_AT_ONCE = 1 << 17


class Coupling:
    """The fields' coefficients, and the way to their solution. `failure` says why there is none."""

    def __init__(self, mesh: Mesh, case: Case) -> None:
        self.mesh, self.system = mesh, System(mesh, len(case.fields))
        felt = set().union(*map(variables_in, case.fluid.formulas.values()))
        self.is_felt = any(name.lower() in felt for name in case.fields)
        self.needs_pressure = any("p" in variables_in(f.source) for f in case.fields.values())
        self._may_run_away = any(field.source != 0 for field in case.fields.values())
        scales = case.flow_scales
        reynolds = case.fluid.density * scales.speed**2 / scales.stress
        slow = buoyancy(case)[0] / 4 / max(1.0, reynolds / STRONG_INERTIA)
        self._least_force = max(slow, scales.stress / scales.length)
        """The flow can follow this much at once, even from rest."""
        is_inertial = slow and reynolds > STRONG_INERTIA and not case.time
        self._slow_speed = scales.speed * STRONG_INERTIA / reynolds if is_inertial else np.inf
        self.coefficients: Array | None = None
        self._known: list[tuple[object, Array]] = []
        """The values at the points that go with each of the latest results' `carried`."""

    def pose(self, case: Case, fluid: Fluid, time: float, step: Step | None) -> None:
        """Take up a steady problem, or a step in time."""
        self.transport = Transport(case, fluid, self.mesh, time)
        self.unsettled, self.failure, self._has_undone = np.inf, "", False
        self.shift = 0.0
        """One over the step in false time, which the flow's own inertia is to follow too."""
        self._span, self._time, self._last, self._steps = np.inf, 0.0, 0.0, 0
        self._lags = step is not None
        if step is not None:
            levels = [self.values_of(k.result, partial(step.places, level=k)) for k in step.levels]
            self.transport.follow(step, levels)
            self._trend, self._latest = np.tensordot(step.trend, levels, 1), levels[0]

    def values_of(self, result: Result | None, places: Callable[[Array], Array] = np.copy) -> Array:
        """Collective: a result's fields at the places of the points; or else the initial ones."""
        transport, points = self.transport, self.mesh.inside.points
        if result is None or result.carried.keys() != transport.case.fields.keys():
            return np.array(
                [evaluate(s, places(points)) for s in starts_of(transport.case).values()]
            )
        values = next((values for own, values in self._known if own is result.carried), None)
        if values is None:
            count = max(self.mesh.comm.allgather(1 + len(points) // _AT_ONCE))
            found = [
                probe(result, places(p), result.spacing).state
                for p in np.array_split(points, count)
            ]
            values = np.hstack([list(each.values()) for each in found])
            means = np.array([[each.mean] for each in result.carried.values()])
            values = np.where(np.isfinite(values), values, means)
        self.remember(result, values)
        return values

    def remember(self, result: Result, values: Array) -> None:
        others = [each for each in self._known if each[0] is not result.carried]
        self._known = [*others[-2:], (result.carried, values)]

    def sizes(self) -> Array:
        """What a field's errors in time are relative to: how uneven it is, or how far it has come.

        They are means of sizes and not of squares, so that a front counts for its volume.
        """
        transport, values = self.transport, self.state.values
        uneven = values - (transport.integral(values) / transport.volume)[:, None]
        moved = np.maximum(*map(transport.integral, (abs(uneven), abs(values - transport.starts))))
        return np.maximum(moved / transport.volume, _LEAST_SIZE * self.state.ranges)

    def bend(self, allowed: float = 0.0) -> float:
        """How far the last step left the straight line through those before, over `sizes`.

        A longer step would blur a front and then hardly bend. So the `allowed` bend also stands for
        a front's move by `_FRONT_STEP`, or by less where its buoyancy would swing within the step.
        """
        state, integral, sizes = self.state, self.transport.integral, self.sizes()
        bends = integral(abs(state.values - self._trend)) / self.transport.volume / sizes
        is_sharp = np.array([[field.source == 0] for field in self.transport.fields])
        cells = self.mesh.inside.widths
        is_sharp = is_sharp & (100 * state.diffusivities < norm(state.carrier * cells))
        changes = abs(state.values - self._latest) * is_sharp
        rises = np.maximum(norm(state.jets[..., 1:-1] * cells), _LEAST_RISE * state.ranges[:, None])
        moves = integral(changes**2) / (integral(changes * rises) + 1e-300)
        moves *= max(1.0, self.tangent.feedback() / _SWINGING)
        return float(max(bends.max(), allowed * (moves.max() / _FRONT_STEP) ** 2))

    def start_at(self, values: Array) -> None:
        """From the nearest coefficients to values [field, point]."""
        inside, ties = self.transport.mesh.inside, self.transport.mesh.ties
        levels = self.transport.integral(values) / self.transport.volume
        self.coefficients = np.outer(levels, np.ones(self.transport.mesh.extension.shape[0]))
        if np.any(self.transport.rms(values - levels[:, None]) > 1e-12 * abs(levels)):
            size = inside.widths.shape[1] + 2
            mass = inside.matrix(
                np.multiply.outer(inside.weights, np.eye(size - 1, size) * np.eye(1, size))
            )
            mass += 1e-6 * ties[0].T @ ties[0] if ties else 0
            self.system.take(sparse.block_diag([mass] * len(values), format="csr"))
            loads = (values - levels[:, None]) * inside.weights
            self.coefficients += self.system.solve(
                inside.integrate(loads[..., None] * np.eye(1, size))
            )

    def begin(self, motion: Motion) -> None:
        """Take up a flow, and leave the fields as they are."""
        transport = self.transport
        if is_fresh := self.coefficients is None:
            self.start_at(transport.past.values if transport.past else transport.starts)
        assert self.coefficients is not None
        self.tangent = Tangent(state := State(transport, self.coefficients, motion))
        if not self._time:
            scales, growth = transport.case.flow_scales, np.einsum("iip->ip", state.reactions)
            spreading = 10 * transport.rms(state.diffusivities) / scales.length**2
            self._time = 1 / (scales.rate + max(spreading + transport.rms(growth)) + transport.rate)
            if (
                is_fresh
                and not transport.past
                and (self.is_felt or transport.total(np.any(growth > 0)))
            ):
                self._span = 1.0

    @property
    def state(self) -> State:
        return self.tangent.state

    @property
    def is_strong(self) -> bool:
        """Whether the flow's tangent needs the fields' part. In a short step it can do without."""
        return self._steps > 0 and not self._lags

    def step(self, motion: Motion, keeps_tangent: bool = False) -> None:
        """One step in this flow, or as much of it as the fluid can follow."""
        if self._last:
            span = min(self._span, _ENDLESS) * float(np.clip(1 / self._last, *_GROWTH))
            self._span = max(span, _RUNAWAY) if span < _ENDLESS else np.inf
        if not self._steps or self.state.motion is not motion:
            self.begin(motion)
        self.shift, self._steps = 1 / (self._span * self._time), self._steps + 1
        if not (keeps_tangent or (self._lags and self._steps in (2, 3) and self._last < 2)):
            self.system.take(self.state.matrix(self.shift))
        before, self._residual = self.state, self.state.residual()
        self._origin, change = before.coefficients, -self.system.solve(self._residual)
        self._move(change, may_undo=not self.is_felt)
        self.begin(motion)
        sizes = (
            self.transport.rms(self.state.jets[..., 0] - before.jets[..., 0]) / self.state.ranges
        )
        is_slow = self._steps > 2 and sizes.max() > max(_POOR * self.unsettled, _SETTLED)
        self._lags = self._lags and not is_slow and self.tangent.feedback() < _STIFF
        self.unsettled = float(sizes.max()) + (bool(self.shift) or self._last > 2)
        floors = np.maximum(before.ranges, [2 * np.ptp(each) for each in self.transport.drawn])
        is_loose = ~np.isfinite(sizes) | ((self._span == _RUNAWAY) & (self.state.ranges > floors))
        for index in np.flatnonzero(is_loose)[:1]:
            self.failure = self._runaway(index)

    def follow(self, jets: Array) -> float:
        """Let the last step go on for a change of the flow, and return the part of it to take."""
        assert self.coefficients is not None
        further = -self.system.solve(self.tangent.on_fields(jets))
        speed, rise = (
            norm(self.transport.rms(j[..., 0].T)) for j in (self.state.motion.jets, jets)
        )
        of_flow = float(rise / (speed + self._slow_speed)) / BEARABLE
        return self._move(self.coefficients - self._origin + further, True, of_flow)

    def _move(self, change: Array, may_undo: bool, of_flow: float = 0.0) -> float:
        """From the step's origin. One that outlasts a mode's growth turns against it: undo that."""
        self._last = self.tangent.strain(change, self._least_force) + of_flow
        if self._lags and self._steps == 1 and not self._may_run_away:
            self._last = min(self._last, _SLIGHT)  # it is the step in time itself
        part = min(1.0, 2 / self._last)
        if may_undo:
            is_backward = (
                self._last > _SLIGHT and self.transport.total(np.vdot(change, self._residual)) > 0
            )
            self._has_undone = bool(is_backward and not self._has_undone and self._may_run_away)
            self._last, part = (np.inf, 0.0) if self._has_undone else (self._last, part)
        self.coefficients = self._origin + part * change
        return part

    def settle(self, motion: Motion) -> None:
        """Solve the fields in a flow that stays as it is."""
        before, is_quick = np.inf, False
        for _ in range(_MOST_STEPS):
            self.step(motion, keeps_tangent=is_quick)
            left = self.unsettled * (min(1, self.unsettled / before) if before < np.inf else 1)
            if self.failure or left < _SETTLED:
                return
            is_quick = self.unsettled < 0.2 * before and self._last < 1 and np.isinf(self._span)
            before = self.unsettled
        self.failure = (
            f"the fields did not settle in {_MOST_STEPS} steps, and may have no steady state"
        )

    def _runaway(self, index: int) -> str:
        name, values = list(self.transport.case.fields)[index], self.state.values[index]
        if self.transport.past:
            return f"the field '{name}' runs away within one step"
        ends = " to ".join(f"{end:.3g}" for end in self.transport.hull(values))
        cure = "run the case in [time] to see it"
        return f"no steady state was found: the field '{name}' runs away, past {ends}; {cure}"

    def times(self, jets: Array, transposed: bool = False) -> Array:
        """-B A^-1 C, or its transpose."""
        tangent, solve = self.tangent, self.system.solve
        if transposed:
            return -tangent.from_fields(solve(tangent.from_flow(jets), transposed=True))
        return -tangent.on_flow(solve(tangent.on_fields(jets)))
