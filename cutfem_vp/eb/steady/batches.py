"""Runs of quadrature points, small enough to stay in cache, and the velocity's jets on them.

Packets are numbered as the tangent's are: plain blocks, blocks in a collar, then cut cells.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.alignment import aligned_empty
from cutfem_vp.eb.simd.lanes import LANES, packed
from cutfem_vp.eb.simd.threads import share_of, spread, threads_for
from cutfem_vp.eb.steady.blocks import evaluate_blocks, integrate_blocks
from cutfem_vp.eb.steady.cut_cells import evaluate_packets, integrate_packets, positions
from cutfem_vp.eb.steady.cutting import Cutting, pieces
from cutfem_vp.eb.steady.problem import Blend, Problem
from cutfem_vp.eb.steady.tangent import weigh, weigh_flux

_PACKETS = 2048


def as_rows(packets: Array) -> Array:
    """From [packet, ..., lane] to [point, ...]."""
    return np.moveaxis(packets, -1, 1).reshape(-1, *packets.shape[1:-1])


def as_packets(rows: Array) -> Array:
    return np.ascontiguousarray(np.moveaxis(rows.reshape(-1, LANES, *rows.shape[1:]), 1, -1))


def rigid_jets(blend: Blend, motion: Array) -> Array:
    """The jets of phi (velocity + spin x arm); `motion` is the velocity and spin, six numbers."""
    dimension = blend.arms.shape[1]
    turning = np.cross(np.eye(3), motion[3:])[:dimension, :dimension]
    jets = (motion[:dimension] + blend.arms @ turning.T)[:, :, None] * blend.jets[:, None]
    jets[:, :, 1:] += blend.jets[:, :1, None] * turning
    return jets


@dataclass(eq=False)
class Batch:
    """Subclasses say where the points are, and evaluate splines there."""

    cutting: Cutting
    packets: slice
    part: slice
    """Of the blocks, or of the cut cells' packets."""
    weights: Array | None = None
    blends: list[Blend] | None = None

    def positions(self) -> Array:
        raise NotImplementedError

    def volumes(self) -> Array:
        raise NotImplementedError

    def _evaluate(self, field: Array, jets: Array) -> None:
        raise NotImplementedError

    def _integrate(self, fluxes: Array, share: Array) -> None:
        raise NotImplementedError

    def find_walls(self, problem: Problem) -> None:
        points = as_rows(self.positions())
        real = np.flatnonzero(self.volumes())
        weights = np.zeros((len(points), 1 + problem.dimension))
        weights[real], blends = problem.blend(points[real])
        self.weights = as_packets(weights)
        self.blends = [Blend(real[each.points], each.jets, each.arms) for each in blends]

    @property
    def count(self) -> int:
        return self.packets.stop - self.packets.start

    @property
    def threads(self) -> int:
        return threads_for(100 * self.count)

    def velocity(self, field: Array, motions: Array) -> Array:
        """Jets [packet, ...] from the splines' coefficients and the bodies' motions."""
        jets = aligned_empty((self.count, len(field), 1 + len(field), LANES))
        self._evaluate(field, jets)
        if self.weights is not None:
            _weigh_all(self.threads, self.weights, jets, False)
        for blend, motion in zip(self.blends or (), motions, strict=False):
            if motion.any():
                packets, lanes = np.divmod(blend.points, LANES)
                jets[packets, :, :, lanes] += rigid_jets(blend, motion)
        return jets

    def test(self, fluxes: Array, share: Array, loads: Array) -> None:
        """The transpose of `velocity`. Fluxes come with their volumes in them, and are spent."""
        if self.weights is not None and self.blends is not None:
            for blend, load in zip(self.blends, loads, strict=True):
                sums = np.zeros((self.threads, 6))
                _rigid_work(len(sums), blend.points, blend.jets, blend.arms, fluxes, sums)
                load += sums.sum(axis=0)
            _weigh_all(self.threads, self.weights, fluxes, True)
        self._integrate(fluxes, share)


@dataclass(eq=False, kw_only=True)
class BlockBatch(Batch):
    tables: Array

    def __post_init__(self) -> None:
        self.blocks = self.cutting.cells.blocks[self.part]
        self._volumes = self.cutting.block_volumes(self.blocks)

    def positions(self) -> Array:
        return self.cutting.block_positions(self.blocks)

    def volumes(self) -> Array:
        return np.repeat(self._volumes, 2**self.cutting.space.dimension, axis=0)

    def _by_block(self, jets: Array) -> Array:
        return jets.reshape(len(self.blocks), -1, *jets.shape[1:])

    def _evaluate(self, field: Array, jets: Array) -> None:
        evaluate_blocks(self.threads, field, self.tables, self.blocks, self._by_block(jets))

    def _integrate(self, fluxes: Array, share: Array) -> None:
        integrate_blocks(self.threads, self._by_block(fluxes), self.tables, self.blocks, share)


class CutBatch(Batch):
    def positions(self) -> Array:
        return positions(self.cutting.space, self.cutting.packets.part(self.part))

    def volumes(self) -> Array:
        return self.cutting.packets.volumes[self.part]

    def _evaluate(self, field: Array, jets: Array) -> None:
        packets = self.cutting.packets.part(self.part)
        evaluate_packets(self.threads, field, self.cutting.space.polynomials, packets, jets)

    def _integrate(self, fluxes: Array, share: Array) -> None:
        packets = self.cutting.packets.part(self.part)
        integrate_packets(self.threads, fluxes, self.cutting.space.polynomials, packets, share)


def make_batches(problem: Problem, cutting: Cutting) -> Iterator[Batch]:
    points, tables = 2**problem.dimension, cutting.space.tables(float)
    plain, blocks = cutting.cells.plain, len(cutting.cells.blocks)
    batch: Batch
    for first, last in (0, plain), (plain, blocks):
        for piece in pieces(last - first, _PACKETS // points):
            start, stop = first + piece.start, first + piece.stop
            packets = slice(points * start, points * stop)
            batch = BlockBatch(cutting, packets, slice(start, stop), tables=tables)
            if start >= plain:
                batch.find_walls(problem)
            yield batch
    for piece in pieces(len(cutting.packets.cells), _PACKETS):
        packets = slice(points * blocks + piece.start, points * blocks + piece.stop)
        batch = CutBatch(cutting, packets, piece)
        batch.find_walls(problem)
        yield batch


@spread
def _weigh_all(piece: int, pieces: int, weights: Array, jets: Array, transposed: bool) -> None:
    for packet in range(*share_of(len(jets), piece, pieces)):
        weight, jet = packed(weights, jets)[packet], packed(jets, jets)[packet]
        if transposed:
            weigh_flux(weight, jets.shape[1], jet)
        else:
            weigh(weight, jets.shape[1], jet)


@spread
def _rigid_work(
    piece: int, pieces: int, points: Array, shares: Array, arms: Array, fluxes: Array, sums: Array
) -> None:
    """The transpose of `rigid_jets`. A symmetric stress does no work on a rotation."""
    dimension, load = arms.shape[1], np.zeros(6)
    for row in range(*share_of(len(points), piece, pieces)):
        packet, lane = divmod(points[row], LANES)
        for i in range(dimension):
            force = 0.0
            for j in range(1 + dimension):
                force += fluxes[packet, i, j, lane] * shares[row, j]
            load[i] += force
            after, before = (i + 1) % 3, (i + 2) % 3
            if before < dimension:
                load[3 + after] += arms[row, before] * force
            if after < dimension:
                load[3 + before] -= arms[row, after] * force
    for entry in range(6):
        sums[piece, entry] = load[entry]
