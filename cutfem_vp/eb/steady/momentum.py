"""Stress and inertia in the momentum equation: the residual, and the tangent for Newton's method.

Newton's method treats the stress at each point as an unknown of its own. With R = 1 / viscosity,
the law is R(|rate|) stress = rate. Linearizing *that* gives the tangent

    viscosity x (I - (a n^T + n a^T) / 2),    n = rate / |rate|,    a = R' stress,

once symmetrized. The stress comes from the last linear model, so it knows where the fluid yields
long before the strain rate does, and full steps converge from rest. At the solution it is the
law's own stress, and the tangent is the exact one.
"""

from dataclasses import dataclass

import numba
import numpy as np
from numpy.typing import DTypeLike

from cutfem_vp.arrays import Array
from cutfem_vp.eb.kernels import fill_viscosity, kernel, lane_helper
from cutfem_vp.eb.lanes import LANES, Lanes, Packed, packed, root, scratch, total, zero
from cutfem_vp.eb.steady.batches import make_batches
from cutfem_vp.eb.steady.cut_cells import fill_matrices
from cutfem_vp.eb.steady.cutting import Cutting
from cutfem_vp.eb.steady.memory import aligned_zeros
from cutfem_vp.eb.steady.operators import Operator
from cutfem_vp.eb.steady.problem import Problem
from cutfem_vp.eb.steady.tangent import (
    Tangent,
    advect,
    read_strain,
    respond_to_velocity,
    strain_size,
    write_stress,
)
from cutfem_vp.eb.steady.threads import share_of, spread
from cutfem_vp.rheology.law import Law


@dataclass(eq=False)
class Work:
    """A rank's share of what a flux does on every spline, and on each body's rigid motions."""

    field: Array
    loads: Array


@dataclass(frozen=True)
class Norms:
    """L2 norms over the fluid."""

    stress: float
    strain_rate: float


class Momentum:
    def __init__(self, problem: Problem, cutting: Cutting, dtype: DTypeLike) -> None:
        self.problem, self.cutting, self.space = problem, cutting, cutting.space
        dimension = problem.dimension
        self.batches = list(make_batches(problem, cutting))
        self.wall_batches = [batch for batch in self.batches if batch.weights is not None]
        count = self.batches[-1].packets.stop if self.batches else 0
        plain = 2**dimension * cutting.cells.plain
        jet_shape = dimension, 1 + dimension, LANES
        self.tangent = Tangent(
            compact=aligned_zeros((count, 6 * dimension - 5, LANES), dtype),
            weights=aligned_zeros((count - plain, 1 + dimension, LANES), dtype),
            transport=aligned_zeros((count if problem.density else 0, *jet_shape), dtype),
            general=aligned_zeros((0, 0, LANES), dtype),
            diffusion=aligned_zeros((0, 0, LANES), dtype),
            plain=plain,
            averaged=False,
        )
        for batch in self.wall_batches:
            self.tangent.weights[batch.packets.start - plain : batch.packets.stop - plain] = (
                batch.weights
            )
        self._last_rates = np.zeros((count, LANES), dtype)
        self.operator = Operator(self.space, cutting.cells, self.tangent)

    def no_work(self) -> Work:
        return Work(self.space.zeros(), np.zeros((len(self.problem.collars), 6)))

    def linearize(
        self, field: Array, motions: Array, law: Law, density: float
    ) -> tuple[Work, Norms]:
        """The residual at this velocity. The tangent moves on to it, and so does the stress."""
        work, squares = self.no_work(), np.zeros((numba.get_num_threads(), 2))
        margin = 8 * float(np.finfo(self.operator.dtype).eps)
        for batch in self.batches:
            jets, volumes = batch.velocity(field, motions), batch.volumes()
            rates, viscosity, slope = np.empty((3, *volumes.shape))
            _strain_rates(jets, rates)
            fill_viscosity(law, rates, viscosity, slope)
            states = self.tangent.compact[batch.packets], self._last_rates[batch.packets]
            _move_tangent(
                jets, rates, viscosity, slope, volumes, self.problem.yield_stress, margin, *states
            )
            if len(self.tangent.transport):
                self.tangent.transport[batch.packets] = (
                    density * jets * (volumes > 0)[:, None, None]
                )
            _to_fluxes(jets, rates, viscosity, volumes, density, squares)
            batch.test(jets, work.field, work.loads)
        return work, Norms(*np.sqrt(self.space.over_ranks(squares.sum(axis=0))))

    def update_matrices(self) -> None:
        """Bring the operator's cut cells up to the tangent."""
        cutting = self.cutting
        offset = 2**self.space.dimension * len(cutting.cells.blocks)
        points = self.space.polynomials, cutting.packets, cutting.starts
        fill_matrices(self.tangent, offset, *points, self.operator.matrices)

    def respond_near_walls(self, field: Array, motions: Array) -> Work:
        """The tangent's response in the collars, which is all that rigid motions feel or cause."""
        work = self.no_work()
        for batch in self.wall_batches:
            jets = batch.velocity(field, motions)
            _respond(self.tangent, batch.packets.start, batch.volumes(), jets)
            batch.test(jets, work.field, work.loads)
        return work


@lane_helper
def _contract(first: Packed, second: Packed, dimension: int) -> Lanes:
    """Half the double contraction of two symmetric tensors: the square of the paper's norm."""
    product = zero(first)
    for m in range(strain_size(dimension)):
        product += (0.5 if m < dimension else 1.0) * first[m] * second[m]
    return product


@lane_helper
def _read_rate(jet: Packed, dimension: int, rate: Packed) -> None:
    read_strain(jet, dimension, rate)
    for m in range(dimension):
        rate[m] *= 2


@spread
def _strain_rates(piece: int, pieces: int, jets: Array, out: Array) -> None:
    dimension, rate = jets.shape[1], scratch(jets, 6)
    for packet in range(*share_of(len(jets), piece, pieces)):
        _read_rate(packed(jets, jets)[packet], dimension, rate)
        packed(out, jets)[packet] = root(_contract(rate, rate, dimension))


@spread
def _move_tangent(
    piece: int,
    pieces: int,
    jets: Array,
    rates: Array,
    viscosities: Array,
    slopes: Array,
    volumes: Array,
    yield_stress: float,
    margin: float,
    states: Array,
    last_rates: Array,
) -> None:
    dimension = jets.shape[1]
    size = strain_size(dimension)
    rate, change, stress = scratch(jets, 6), scratch(jets, 6), scratch(jets, 6)
    a, n = scratch(jets, 6), scratch(jets, 6)
    for packet in range(*share_of(len(jets), piece, pieces)):
        state, last_rate = packed(states, jets)[packet], packed(last_rates, jets)[packet]
        _read_rate(packed(jets, jets)[packet], dimension, rate)
        for m in range(size):
            a[m], n[m] = state[1 + m], state[1 + size + m]
            change[m] = rate[m] - last_rate * n[m]
        along_a, along_n = _contract(a, change, dimension), _contract(n, change, dimension)
        for m in range(size):  # what the last linear model predicts
            stress[m] = state[0] * (rate[m] - 0.5 * (a[m] * along_n + n[m] * along_a))

        magnitude, eta = packed(rates, jets)[packet], packed(viscosities, jets)[packet]
        thinning = 0 - packed(slopes, jets)[packet] / eta
        predicted = root(_contract(stress, stress, dimension)) + 1e-100
        length = thinning / eta * min(predicted, max(eta * magnitude, yield_stress))
        # The tangent is positive while |a| < 1. The exact one has |a| = thinning x magnitude.
        length = min(length, min(0.5 + 0.5 * thinning * magnitude, 1 - margin))
        # A thickening fluid is well served by its exact tangent.
        of_stress, of_rate = max(length, 0) / predicted, min(thinning, 0)
        state[0] = eta * (packed(volumes, jets)[packet] > 0)
        inverse = 1 / (magnitude + 1e-100)
        for m in range(size):
            state[1 + m] = of_stress * stress[m] + of_rate * rate[m]
            state[1 + size + m] = inverse * rate[m]
        packed(last_rates, jets)[packet] = magnitude


@spread
def _to_fluxes(
    piece: int,
    pieces: int,
    jets: Array,
    rates: Array,
    viscosities: Array,
    volumes: Array,
    density: float,
    squares: Array,
) -> None:
    """Replace jets by stress and density x acceleration, times the volume."""
    dimension, stress, acceleration = jets.shape[1], scratch(jets, 6), scratch(jets, 3)
    stress_square, rate_square = zero(jets), zero(jets)
    for packet in range(*share_of(len(jets), piece, pieces)):
        jet, volume = packed(jets, jets)[packet], packed(volumes, jets)[packet]
        rate, eta = packed(rates, jets)[packet], packed(viscosities, jets)[packet]
        stress_square += volume * (eta * rate) * (eta * rate)
        rate_square += volume * rate * rate
        _read_rate(jet, dimension, stress)
        for m in range(strain_size(dimension)):
            stress[m] *= volume * eta
        for i in range(dimension):
            acceleration[i] = advect(jet, jet, i, dimension)
        for i in range(dimension):
            jet[i, 0] = density * volume * acceleration[i]
        write_stress(stress, dimension, jet)
    squares[piece, 0] += total(stress_square)
    squares[piece, 1] += total(rate_square)


@kernel
def _respond(tangent: Tangent, first: int, volumes: Array, jets: Array) -> None:
    dimension = jets.shape[1]
    for packet in range(len(jets)):
        jet = packed(jets, jets)[packet]
        respond_to_velocity(tangent, first + packet, dimension, jet)
        for i in range(dimension):
            for j in range(1 + dimension):
                jet[i, j] *= packed(volumes, jets)[packet]
