"""Stress and inertia in the momentum equation: the residual, and the tangent for Newton's method.

Newton's method treats the stress at each point as an unknown of its own. With R = 1 / viscosity,
the law is R(|rate|) stress = rate. Linearizing *that* gives the tangent

    viscosity x (I - a n^T),    n = rate / |rate|,    a = R' stress.

Its symmetric part is softened along v, the bisector of a and n. It is also stiffened across v, but
only to second order in their angle, and that is left out:

    viscosity x (I - lambda v v^T),    lambda = (|a| + a . n) / 2.

The stress comes from the last linear model, so it knows where the fluid yields long before the
strain rate does, and full steps converge from rest. At the solution it is the law's own stress, and
the tangent is the exact one.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.alignment import aligned_empty, aligned_zeros
from cutfem_vp.eb.simd.kernels import fill_viscosity, lane_helper, thread_count
from cutfem_vp.eb.simd.lanes import LANES, Lanes, Packed, packed, root, scratch, total, zero
from cutfem_vp.eb.simd.threads import share_of, spread
from cutfem_vp.eb.steady.batches import make_batches
from cutfem_vp.eb.steady.cell_matrices import fill_matrices
from cutfem_vp.eb.steady.cutting import Cutting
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
        moving = (count, dimension) if problem.density else (0, 0)
        self.tangent = Tangent(
            viscous=aligned_zeros((count, 3 * dimension - 1, LANES), dtype),
            walls=aligned_zeros((count - plain, 1 + dimension, LANES), dtype),
            transport=aligned_zeros((*moving, 1 + dimension, LANES), dtype),
            diffusion=aligned_zeros((0, dimension, LANES), dtype),
            plain=plain,
            averaged=False,
        )
        for batch in self.wall_batches:
            self.tangent.walls[batch.packets.start - plain :][: batch.count] = batch.weights
        self._last_along = aligned_zeros((count, LANES), dtype)
        """The last strain rate's component along v."""
        self.operator = Operator(self.space, cutting.cells, self.tangent)

    def no_work(self, dtype: DTypeLike = float) -> Work:
        return Work(self.space.zeros(dtype), np.zeros((len(self.problem.collars), 6)))

    def linearize(
        self, field: Array, motions: Array, law: Law, density: float
    ) -> tuple[Work, Norms]:
        """The residual at this velocity. The tangent moves on to it, and so does the stress."""
        work, squares = self.no_work(), np.zeros((thread_count.get(), 2))
        margin = 8 * float(np.finfo(self.operator.dtype).eps)
        for batch in self.batches:
            jets, volumes = batch.velocity(field, motions), batch.volumes()
            values = rates, viscosity, slope = aligned_empty((3, *volumes.shape))
            _strain_rates(batch.threads, jets, rates)
            fill_viscosity(law, rates, viscosity, slope)
            if len(self.tangent.transport):
                transport = self.tangent.transport[batch.packets]
                np.multiply(jets, density * (volumes > 0)[:, None, None], out=transport)
            states = self.tangent.viscous[batch.packets], self._last_along[batch.packets]
            constants = float(self.problem.yield_stress), margin, float(density)
            _linearize(batch.threads, jets, values, volumes, constants, states, squares)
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
        work, field = self.no_work(), field.astype(float, copy=False)
        for batch in self.wall_batches:
            jets = batch.velocity(field, motions)
            _respond(batch.threads, self.tangent, batch.packets.start, batch.volumes(), jets)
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


@lane_helper
def _move_tangent(
    rate: Packed,
    law: tuple[Lanes, Lanes, Lanes],
    limits: tuple[float, ...],
    dimension: int,
    state: Packed,
    last_along: Lanes,
) -> Lanes:
    """Rewrite a packet's state, and return the rate's component along the new v."""
    (magnitude, eta, slope), (yield_stress, margin) = law, limits
    size, stress, v = strain_size(dimension), scratch(rate, 6), scratch(rate, 6)
    for m in range(size):
        v[m] = state[2 + m]
    relief = state[1] * (_contract(v, rate, dimension) - last_along)
    for m in range(size):  # what the last linear model predicts
        stress[m] = state[0] * rate[m] - relief * v[m]

    thinning = 0 - slope / eta
    predicted = root(_contract(stress, stress, dimension)) + 1e-100
    length = thinning / eta * min(predicted, max(eta * magnitude, yield_stress))
    # The tangent is positive while |a| < 1. The exact one has |a| = thinning x magnitude.
    length = min(length, min(0.5 + 0.5 * thinning * magnitude, 1 - margin))
    # A thickening fluid is well served by its exact tangent.
    of_stress, of_rate = (length > 0) / predicted, 1 / (magnitude + 1e-100)
    for m in range(size):
        v[m] = of_stress * stress[m] + of_rate * rate[m]
    square = _contract(v, v, dimension)
    state[0] = eta
    state[1] = eta * (0.25 * square * max(length, 0) + min(thinning, 0) * magnitude)
    inverse = 1 / (root(square) + 1e-100)
    for m in range(size):
        state[2 + m] = v[m] = inverse * v[m]
    return _contract(v, rate, dimension)


@spread
def _linearize(
    piece: int,
    pieces: int,
    jets: Array,
    values: Array,
    volumes: Array,
    constants: tuple[float, float, float],
    states: tuple[Array, Array],
    squares: Array,
) -> None:
    """Move the tangent on. Replace jets by stress and density x acceleration, times the volume.

    `values` holds the strain rate's magnitude, the viscosity and its slope.
    """
    dimension, rate, acceleration = jets.shape[1], scratch(jets, 6), scratch(jets, 3)
    law, last_along = packed(values, jets), packed(states[1], jets)
    stress_square, rate_square = zero(jets), zero(jets)
    for packet in range(*share_of(len(jets), piece, pieces)):
        jet, volume = packed(jets, jets)[packet], packed(volumes, jets)[packet]
        magnitude, eta, state = law[0, packet], law[1, packet], packed(states[0], jets)[packet]
        _read_rate(jet, dimension, rate)
        here, last = (magnitude, eta, law[2, packet]), last_along[packet]
        last_along[packet] = _move_tangent(rate, here, constants[:2], dimension, state, last)
        state[0] *= volume > 0
        state[1] *= volume > 0

        stress_square += volume * (eta * magnitude) * (eta * magnitude)
        rate_square += volume * magnitude * magnitude
        for m in range(strain_size(dimension)):
            rate[m] *= volume * eta
        for i in range(dimension):
            acceleration[i] = advect(jet, jet, i, dimension)
        for i in range(dimension):
            jet[i, 0] = constants[2] * volume * acceleration[i]
        write_stress(rate, dimension, jet)
    squares[piece, 0] += total(stress_square)
    squares[piece, 1] += total(rate_square)


@spread
def _respond(
    piece: int, pieces: int, tangent: Tangent, first: int, volumes: Array, jets: Array
) -> None:
    dimension = jets.shape[1]
    for packet in range(*share_of(len(jets), piece, pieces)):
        jet = packed(jets, jets)[packet]
        respond_to_velocity(tangent, first + packet, dimension, jet)
        for i in range(dimension):
            for j in range(1 + dimension):
                jet[i, j] *= packed(volumes, jets)[packet]
