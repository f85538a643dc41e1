"""The fields' weak form. For each field c and every test function v,

    (r, v) + (D grad c, grad v) + (r - D lap c, tau u . grad v) + <out, v> = 0
    r = rate (c - past) + u . grad c - source

The third term is the streamline upwinding of Brooks and Hughes. `out` is what leaves a boundary
besides c u . n: it draws c to its value where fluid enters, and by the unsymmetric form of
Nitsche's method where a wall holds it, which is stable however a cell is cut.

The velocity is free of divergence only against the pressure's functions, so (u . grad c, 1) is not
quite what the flow carries out. The difference is given back where c is steep. A front rings a
little, and is cut off at the bounds that the exact field keeps.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.fields import Condition
from cutfem_vp.cases.local import Local, Measure
from cutfem_vp.formula import Function, Scalar
from cutfem_vp.transport.setting import Transport

_NITSCHE = 30.0
_TIE = 1e-6
"""Of a cell's own stiffness. It keeps the coefficients of slivers near their neighbours."""
_FADING = 1e-6
"""Of the slowest rate at which a field can spread. It draws a steady one to its start so slightly,
which decides it where nothing else does."""
_STEP = 1e-6
"""Of a finite difference, relative to the range."""


class Motion(NamedTuple):
    """The flow that carries the fields."""

    jets: Array
    """[point, component, the value and then the slope along each component]."""
    pressure: Array
    speeds: Array
    """Out of the fluid, at the border's points."""


def strain_of(jets: Array) -> tuple[Array, Array]:
    """The strain rate's tensor and its magnitude."""
    tensor = jets[..., 1:] + jets[..., 1:].mT
    return tensor, np.sqrt(np.einsum("pij,pij->p", tensor, tensor) / 2)


class State:
    """The equations at one set of coefficients, in one flow. Arrays are [field, point, ...]."""

    def __init__(self, transport: Transport, coefficients: Array, motion: Motion) -> None:
        self.transport, self.coefficients, self.motion = transport, coefficients, motion
        self.mesh = mesh = transport.mesh
        self.jets, self.edge = (
            mesh.inside.evaluate(coefficients),
            mesh.border.evaluate(coefficients),
        )
        drift = transport.past.drift if transport.past else 0.0
        self.carrier = motion.jets[:, : mesh.normals.shape[1], 0] - drift
        self.inflow = np.maximum(-motion.speeds, 0)
        self.tensor, rate = strain_of(motion.jets)
        velocity = dict(zip("uvw", (motion.jets[..., 0] @ mesh.components).T, strict=False))
        self._flow = velocity | {"p": motion.pressure, "strain_rate": rate}
        self.bounds = np.array([self._bounds(index) for index in range(len(coefficients))])
        self.values = self.jets[..., 0].clip(*self.bounds.T[..., None])
        self.local, self._moved = self._local(self.values), dict[str, tuple[Local, Array]]()
        ends = np.array([transport.hull(each) or [np.nan] * 2 for each in self.values])
        sizes = np.maximum(np.ptp(ends, axis=1), 1e-3 * abs(ends).max(axis=1))
        self.ranges = np.where(sizes > 0, sizes, 1.0)

    def _local(self, values: Array, rows: Array | None = None) -> Local:
        """In the fluid, or at some of the border's points."""
        transport, known = self.transport, dict(zip(self.transport.names, values, strict=True))
        if rows is None:
            return Local(
                transport.fluid, self.mesh.inside.points, transport.time, known | self._flow
            )
        return Local(transport.fluid, self.mesh.border.points[rows], transport.time, known)

    def _bounds(self, index: int) -> list[float]:
        """Its data's, or else 0 and 1, if no source or flux would push it beyond them."""
        transport, source = self.transport, self.transport.fields[index].source
        enters = self.inflow > 1e-4 * transport.case.flow_scales.speed
        data = transport.drawn[index] + transport.hull(transport.given[index, enters])

        def holds(level: float, sign: int) -> bool:
            values, edge = self.jets[..., 0].copy(), self.edge[..., 0].copy()
            values[index] = edge[index] = level
            pushes = [self._local(values)(source)] + [
                self._local(edge[:, rows], rows)(condition.flux or 0.0)
                for own, rows, condition in transport.exchanges
                if own == index
            ]
            return not transport.total(not np.all(sign * np.concatenate(pushes) <= 0))

        unique = dict.fromkeys
        low, high = (
            next(
                (end for end in unique(ends) if np.isfinite(end) and holds(end, sign)),
                sign * np.inf,
            )
            for sign, ends in ((-1, [min(data), min(*data, 0)]), (1, [max(data), max(*data, 1)]))
        )
        return [low, high]

    def slope(self, measure: Measure, name: str) -> Array:
        """To a field, or to u, v, w or the strain rate. A field is nudged away from its bound."""
        if name not in self._moved:
            values, scales = self.local[name], self.transport.case.flow_scales
            if name in self.transport.names:
                index = self.transport.names.index(name)
                step = _STEP * self.ranges[index] * np.where(values < self.bounds[index, 1], 1, -1)
            else:
                step = _STEP * (
                    abs(values) + 1e-3 * (scales.speed if name in "uvw" else scales.rate)
                )
            self._moved[name] = self.local.moved(name, step), step
        moved, step = self._moved[name]
        return np.nan_to_num((measure(moved) - measure(self.local)).T / step, posinf=0, neginf=0).T

    def slopes(self, term: Scalar | Function, names: list[str]) -> Array:
        """[name, point]: those of a formula."""
        slopes, needed = np.zeros((len(names), len(self.carrier))), self.local.needs(term)
        for row, name in zip(slopes, names, strict=True):
            row[:] = self.slope(lambda local: local(term), name) if name in needed else 0.0
        return slopes

    @cached_property
    def reactions(self) -> Array:
        """[field, field, point]: the slope of each source to each field."""
        names = self.transport.names
        return np.array([self.slopes(field.source, names) for field in self.transport.fields])

    @cached_property
    def decays(self) -> Array:
        return np.maximum(-np.einsum("iip->ip", self.reactions), 0)

    @cached_property
    def sources(self) -> Array:
        """Beyond a bound, a decay goes on as it was."""
        within = [self.local(field.source) for field in self.transport.fields]
        return within - self.decays * (self.jets[..., 0] - self.values)

    @cached_property
    def diffusivities(self) -> Array:
        return np.array([self.local(field.diffusivity) for field in self.transport.fields]).clip(0)

    @cached_property
    def _edge_diffusivities(self) -> Array:
        local = self._local(self.edge[..., 0].clip(*self.bounds.T[..., None]), np.s_[:])  # type: ignore[arg-type]
        return np.array([local(field.diffusivity) for field in self.transport.fields]).clip(0)

    @cached_property
    def fading(self) -> Array:
        transport, extent = self.transport, self.transport.extent
        rates = transport.integral(self.diffusivities) / transport.volume / extent**2
        least = 1e-4 * transport.case.flow_scales.speed / extent
        return (transport.case.time is None) * _FADING * np.maximum(rates, least)[:, None]

    @cached_property
    def cell_rates(self) -> Array:
        """At which a cell's content is carried off, spreads or decays. It is 1 / tau."""
        widths = self.mesh.inside.widths
        spreading = 30 * self.diffusivities * np.sum(widths**-2, axis=1)
        still = self.decays + self.transport.rate + self.fading + 1e-100
        return np.sqrt((3 * norm(self.carrier / widths)) ** 2 + spreading**2 + still**2)

    @cached_property
    def upwind(self) -> Array:
        """tau u."""
        return self.carrier / self.cell_rates[..., None]

    @cached_property
    def carried_out(self) -> Array:
        """Above a level of the fluid's own, so that a gain of its volume does not count."""
        flows, values = self.mesh.border.weights * self.motion.speeds, self.edge[..., 0]
        total, past = self.transport.total, self.transport.past
        levels = total(values @ abs(flows)) / (total(abs(flows).sum()) or 1.0)
        levels = past.totals / self.transport.volume if past else levels
        return (values - levels[:, None]) * self.motion.speeds

    @cached_property
    def stored(self) -> Array:
        """How fast each field's integral grows."""
        past = self.transport.past
        return (
            past.rate * (self.transport.integral(self.jets[..., 0]) - past.totals)
            if past
            else 0 * self.ranges
        )

    @cached_property
    def net(self) -> Array:
        """What is made, less what leaves and what is stored."""
        leaving = self.transport.total((self.carried_out + self.leaving) @ self.mesh.border.weights)
        return self.transport.integral(self.sources) - leaving - self.stored

    @cached_property
    def _changes(self) -> Array:
        """r."""
        transport, values, slopes = self.transport, self.jets[..., 0], self.jets[..., 1:-1]
        changes = np.einsum("fpa,pa->fp", slopes, self.carrier)
        changes += transport.past.rate * (values - transport.past.values) if transport.past else 0
        lost = transport.integral(changes) - self.stored
        lost -= transport.total(self.carried_out @ self.mesh.border.weights)
        speeds = norm(self.carrier) + transport.rate * self.mesh.inside.widths.min(axis=1)
        shares = norm(slopes) * speeds + 1e-30
        changes -= shares * (lost / transport.integral(shares))[:, None]
        # With nothing to set its level, a field would drift off by the slightest imbalance.
        is_tied = transport.total(np.any(self._pulls != 0, axis=1) | self.decays.any(axis=1))
        drift = np.where(is_tied + transport.rate, 0.0, self.net / transport.volume)[:, None]
        return changes + drift + self.fading * (values - transport.starts) - self.sources

    @cached_property
    def misfits(self) -> Array:
        """What is left of the differential equation."""
        return self._changes - self.diffusivities * self.jets[..., -1]

    def _exchanged(self, values: Array) -> Array:
        """What leaves by the fluxes and the transfers that are given."""
        out = np.zeros(values.shape)
        for index, rows, condition in self.transport.exchanges:
            out[index, rows] = _exchange(
                self._local(values[:, rows], rows), condition, values[index, rows]
            )
        return out

    @cached_property
    def _exchange_slopes(self) -> Array:
        values, steps = self.edge[..., 0], _STEP * np.diag(self.ranges)[..., None]
        slopes = [(self._exchanged(values + s) - self._exchanged(values)) / s.sum() for s in steps]
        return np.stack(slopes, axis=1)

    @cached_property
    def holding(self) -> Array:
        """The diffusivity where a value is given."""
        return self.transport.is_held * self._edge_diffusivities

    @cached_property
    def penalties(self) -> Array:
        return self.inflow + _NITSCHE * self.holding * norm(
            self.mesh.normals / self.mesh.border.widths
        )

    @cached_property
    def _pulls(self) -> Array:
        return self.penalties + np.einsum("iip->ip", self._exchange_slopes)

    @cached_property
    def _normal_slopes(self) -> Array:
        return np.einsum("fpa,pa->fp", self.edge[..., 1:-1], self.mesh.normals)

    @cached_property
    def gaps(self) -> Array:
        return self.edge[..., 0] - self.transport.given

    @cached_property
    def leaving(self) -> Array:
        """`out`."""
        drawn = self.penalties * self.gaps - self.holding * self._normal_slopes
        return drawn + self._exchanged(self.edge[..., 0])

    @property
    def edge_misfits(self) -> Array:
        """How far what leaves is from what diffuses out."""
        return self.leaving + self._edge_diffusivities * self._normal_slopes

    def tested(self, changes: Array) -> Array:
        """[field, slot]: a source's integrals against the upwinded test functions."""
        fluxes = np.dstack([changes, changes[..., None] * self.upwind, 0 * changes])
        return self.mesh.inside.integrate(fluxes * self.mesh.inside.weights[:, None])

    def residual(self) -> Array:
        """This rank's part."""
        inside, border = self.mesh.inside, self.mesh.border
        slopes = self.diffusivities[..., None] * self.jets[..., 1:-1]
        slopes += self.misfits[..., None] * self.upwind
        fluxes = np.dstack([self._changes, slopes, 0 * self._changes]) * inside.weights[:, None]
        across = (self.holding * self.gaps)[..., None] * self.mesh.normals
        on_border = np.dstack([self.leaving, across, 0 * self.leaving]) * border.weights[:, None]
        tied = [ties @ each for ties, each in zip(self._ties, self.coefficients, strict=True)]
        return inside.integrate(fluxes) + border.integrate(on_border) + tied

    @cached_property
    def _ties(self) -> list[sparse.csr_array]:
        if self.mesh.ties is None:
            return [sparse.csr_array((self.coefficients.shape[1],) * 2)] * len(self.coefficients)
        (differences, cells), own = self.mesh.ties, self.mesh.inside.cells
        count = cells.max(initial=0) + 1
        counts = np.bincount(own, minlength=count).clip(1)
        rates = ((np.bincount(own, each, count) / counts)[cells] for each in self.cell_rates)
        return [differences.T @ (differences * (_TIE * each[:, None])) for each in rates]

    def leaving_slopes(self, index: int, other: int) -> Array:
        """[point, jet]: those of what leaves one field's boundaries, to another field."""
        slopes = np.zeros(self.edge.shape[1:])
        slopes[:, 0] = (
            self._exchange_slopes[index, other] + (index == other) * self.penalties[index]
        )
        slopes[:, 1:-1] = (index == other) * -self.holding[index, :, None] * self.mesh.normals
        return slopes

    def matrix(self, shift: float) -> sparse.csr_array:
        """The tangent, with `shift` times the mass. It holds tau and what is given back fixed."""
        count = len(self.coefficients)
        blocks = [list(self._blocks(index, shift)) for index in range(count)]
        return sparse.block_array(blocks, format="csr") if count > 1 else blocks[0][0]

    def _blocks(self, index: int, shift: float) -> Iterator[sparse.csr_array | None]:
        mesh, transport, size = self.mesh, self.transport, self.jets.shape[2]
        tests = np.insert(self.upwind[index], 0, 1.0, axis=1)
        spreads = self.slopes(transport.fields[index].diffusivity, transport.names)
        for other, (reaction, spread) in enumerate(
            zip(self.reactions[index], spreads, strict=True)
        ):
            on_border = np.zeros((len(mesh.normals), size - 1, size))
            on_border[:, 0] = self.leaving_slopes(index, other)
            if other != index and not (reaction.any() or spread.any() or on_border.any()):
                yield None
                continue
            trials = np.zeros(self.jets.shape[1:])
            trials[:, 0] = -reaction
            if other == index:
                trials[:, 0] += transport.rate + self.fading[index] + shift
                trials[:, 1:-1], trials[:, -1] = self.carrier, -self.diffusivities[index]
                on_border[:, 1:, 0] = self.holding[index, :, None] * mesh.normals
            moduli = tests[:, :, None] * trials[:, None]
            moduli[:, 0, -1] = 0
            moduli[:, 1:, 0] += spread[:, None] * self.jets[index, :, 1:-1]
            for axis in range(1, (size - 1) * (other == index)):
                moduli[:, axis, axis] += self.diffusivities[index]
            moduli *= mesh.inside.weights[:, None, None]
            block = mesh.inside.matrix(moduli)
            beside = mesh.border.matrix(on_border * mesh.border.weights[:, None, None])
            yield block + (beside + self._ties[index] if other == index else beside)


def _exchange(local: Local, condition: Condition, values: Array) -> Array:
    given = (local(term or 0.0) for term in (condition.flux, condition.transfer, condition.outside))
    flux, transfer, outside = given
    return transfer * (values - outside) - flux
