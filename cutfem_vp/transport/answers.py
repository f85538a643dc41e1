"""What solved fields report, and where their errors in an answer lie."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.analysis.fields import boundaries_of, clashing, image_of
from cutfem_vp.parallel import together
from cutfem_vp.results.answers.gauge import Gauge
from cutfem_vp.results.flow import fold
from cutfem_vp.results.loads import GREATEST_IMBALANCE, FieldResult
from cutfem_vp.results.plugs import CREEP
from cutfem_vp.results.result import Result
from cutfem_vp.transport.coupling import Coupling
from cutfem_vp.transport.equations import State


def _unfolding(state: State) -> tuple[list[str], Array]:
    """The boundaries, and how often each counts the flux through each of the part solved."""
    case = state.transport.case
    names = list(boundaries_of(case))
    counts = np.eye(len(names))
    for mirror in state.mesh.mirrors:
        counts = counts + counts[[names.index(image_of(case, mirror, name)) for name in names]]
    return names, counts


def reported[R: Result](result: R, coupling: Coupling) -> R:
    """With the fields' numbers, balances and warnings; and failed, if they have no solution."""
    state, transport = coupling.state, coupling.transport
    (names, counts), areas = _unfolding(state), state.mesh.border.weights
    with together(state.mesh.comm):
        if result.converged or coupling.failure:
            _check(state)
    outflows = (state.leaving + state.edge[..., 0] * state.motion.speeds) * areas
    fluxes = transport.total([outflows[:, state.mesh.owners == name].sum(axis=1) for name in names])
    fluxes = (counts @ fluxes.reshape(len(names), len(outflows))).T + 0.0
    means, carried = transport.integral(state.jets[..., 0]) / transport.volume, {}
    for index, name in enumerate(transport.case.fields):
        ends = transport.hull(np.append(state.jets[index, :, 0], _on_border(state)[index]))
        low, high = np.clip(ends or np.nan, *state.bounds[index]) + np.zeros(2)
        flux = dict(zip(names, fluxes[index].tolist(), strict=True))
        carried[name] = FieldResult(float(means[index]), float(low), float(high), flux)
    passing = transport.total(abs(state.carried_out + state.leaving) @ areas) + abs(state.stored)
    passing = (passing + transport.integral(abs(state.sources))) / 2
    passing += 1e-6 * state.ranges * transport.integral(state.cell_rates + 1e3 * state.decays)
    losses = dict(zip(carried, (abs(state.net) / passing).tolist(), strict=True))
    balances = result.balances and replace(result.balances, fields=losses)
    result = replace(result, carried=carried, balances=balances)
    if transport.past:
        coupling.remember(result, state.values)
    if coupling.failure:
        return result.failed(coupling.failure)
    if not result.converged or transport.case.time:
        return result
    for name in (name for name, loss in losses.items() if not loss < GREATEST_IMBALANCE):
        return result.failed(
            f"the field '{name}' has no steady state: {min(losses[name], 1):.0%} of what is made "
            "of it cannot leave; give it a way out, or run the case in [time]"
        )
    return result.warning(*_warnings(state))


def _check(state: State) -> None:
    state.local.check_fluid()
    for name, field in state.transport.case.fields.items():
        state.local.demand(f"fields.{name}.diffusivity", field.diffusivity, 0.0)
        state.local.demand(f"fields.{name}.source", field.source)


def _on_border(state: State) -> Array:
    return np.where(state.holding > 0, state.transport.given, state.edge[..., 0])


def _warnings(state: State) -> Iterator[str]:
    """Without diffusion, a source that nothing checks piles up wherever the fluid lingers."""
    transport, case, speeds = state.transport, state.transport.case, norm(state.carrier)
    creep = CREEP * (dict(transport.fluid).get("regularization") or 0.0) * case.flow_scales.length
    sticks = any(body.slip is None and not body.is_driven for body in case.bodies)
    sticks |= any(
        all(f.held) and f.condition.value is None for f in case.faces if len(case.wet_samples(f))
    )
    for index, name in enumerate(case.fields):
        if clashes := sorted(clashing(case)[name]):
            yield (
                f"'{name}' jumps where {' and '.join(clashes)} meet, so the flux through each of "
                "them has no limit on finer grids; only their sum has"
            )
        is_unchecked = (state.diffusivities[index] == 0) & (state.decays[index] == 0)
        piling = is_unchecked * state.sources[index]
        piling *= abs(piling) > 1e-3 * transport.rms(state.sources[index])
        is_dead = (piling != 0) & (speeds < creep) & (state.local.yielded == 0)
        dead = transport.integral(is_dead) / transport.volume
        lingering = transport.integral(piling * (speeds < transport.rms(speeds) / 4)) * sticks
        end, cure = "greatest" if lingering >= 0 else "least", "a diffusivity would give it one"
        if dead > 1e-3:
            yield (
                f"'{name}' has no steady state in the {dead:.1%} of the fluid that is at rest: its "
                f"mean and its {end} value have no limit, and its fluxes count what creeps out of "
                f"there; {cure}"
            )
        elif lingering:
            yield (
                f"'{name}' piles up along the walls, so its {end} value has no limit on finer "
                f"grids, and its mean may have none; {cure}"
            )


class Dual:
    """The fields' part of a gauge.

    `at_points` is the transpose of sampling, at points that all ranks have. `missed` tells how much
    of some coefficients' smooth function a basis misses, as [field, cell].
    """

    def __init__(
        self,
        coupling: Coupling,
        gauge: Gauge,
        at_points: Callable[[Array, Array], Array],
        missed: Callable[[Array], Array],
    ) -> None:
        self._missed = missed
        self._coupling, state, transport = coupling, coupling.state, coupling.transport
        mesh, (names, counts) = state.mesh, _unfolding(state)
        inside, border = np.zeros(state.jets.shape), np.zeros(state.edge.shape)
        self.on_speeds = np.zeros(len(mesh.normals))
        """The weights of the speeds out through the border."""
        for index, name in enumerate(transport.case.fields):
            key = f"fields.{name}"
            shares = np.array([gauge.weight(f"{key}.flux.{on}") for on in names]) @ counts
            weights = mesh.border.weights * sum(
                share * (mesh.owners == on) for on, share in zip(names, shares, strict=True)
            )
            for other, row in enumerate(border):
                row += weights[:, None] * state.leaving_slopes(index, other)
            border[index, :, 0] += weights * state.motion.speeds
            self.on_speeds += weights * state.edge[index, :, 0]
            inside[index, :, 0] = (
                gauge.weight(f"{key}.mean") * mesh.inside.weights / transport.volume
            )
            for end, kind in enumerate(["min", "max"]):
                if weight := gauge.weight(f"{key}.{kind}"):
                    is_end = state.values[index] == transport.hull(state.values[index])[end]
                    inside[index, :, 0] += weight * is_end / transport.total(is_end.sum())
        self._load = mesh.inside.integrate(inside) + mesh.border.integrate(border)
        for probes in (each for each in gauge.probes if each.carried is not None):
            points, weights = (
                np.concatenate(mesh.comm.allgather(a)) for a in (probes.points, probes.carried)
            )
            self._load += at_points(fold(mesh.mirrors, points)[0], weights)
        self.has_load = bool(transport.total(self._load.any()))

    def on_flow(self) -> Array:
        """The gauge's weights of the velocity's jets, by way of the fields."""
        return -self._coupling.tangent.from_fields(self._coupling.system.solve(self._load, True))

    def errors(self, jets: Array | None) -> Array:
        """In each cell: what is left of the equations, times what the dual misses.

        `jets` are those of the dual flow, per unit of power.
        """
        coupling, state = self._coupling, self._coupling.state
        load = self._load + (0 if jets is None else coupling.tangent.from_flow(jets))
        weights = self._missed(coupling.system.solve(load, True))
        errors = np.zeros(count := weights.shape[1])
        sides = (state.mesh.inside, state.misfits), (state.mesh.border, state.edge_misfits)
        for basis, misfits in sides:
            parts = np.sum(abs(misfits) * weights[:, basis.cells], axis=0) * basis.weights
            errors += np.bincount(basis.cells, parts, count)
        return errors
