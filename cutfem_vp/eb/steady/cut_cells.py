"""Cut cells: their quadrature points in packets, one point in each lane."""

from typing import NamedTuple

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import LANES, Packed, packed, scratch, total, zero
from cutfem_vp.eb.simd.threads import share_of, spread, spread_alternately, strip_of
from cutfem_vp.eb.steady.quadrature import Rule
from cutfem_vp.eb.steady.spaces import VelocitySpace


class Packets(NamedTuple):
    cells: Array
    """[packet, axis]: the indices of its cell along x, y and z."""
    places: Array
    """[packet, axis, lane]: coordinates within the cell, from 0 to 1."""
    volumes: Array
    """[packet, lane]: quadrature weights, zero in the lanes that only fill a packet."""

    def part(self, which: slice) -> "Packets":
        return Packets(*(array[which] for array in self))


def pack(space: VelocitySpace, cells: Array, rule: Rule) -> Packets:
    """The points of a rule whose boxes are these cells."""
    counts = np.bincount(rule.boxes, minlength=len(cells))
    packets = -(-counts // LANES)
    owners = np.repeat(np.arange(len(cells)), packets)
    within = np.arange(len(owners)) - (np.cumsum(packets) - packets)[owners]
    ranks = LANES * within[:, None] + np.arange(LANES)
    points = (np.cumsum(counts) - counts)[owners, None] + np.minimum(
        ranks, counts[owners, None] - 1
    )
    lower, widths = space.boxes(cells[owners])
    places = (rule.points[points].mT - lower[..., None]) / widths[..., None]
    volumes = np.where(ranks < counts[owners, None], rule.weights[points], 0.0)
    return Packets(cells[owners], np.ascontiguousarray(places), volumes)


def positions(space: VelocitySpace, packets: Packets) -> Array:
    """[packet, axis, lane]."""
    lower, widths = space.boxes(packets.cells)
    return lower[..., None] + widths[..., None] * packets.places


@lane_helper
def spline_index(cells: Array, row: int, spline: int) -> tuple[int, int, int]:
    """The [z, y, x] index of one of a cell's splines, which are numbered with x fastest."""
    return cells[row, 2] + spline // 9, cells[row, 1] + spline // 3 % 3, cells[row, 0] + spline % 3


@lane_helper
def spline_count(dimension: int) -> int:
    return 27 if dimension == 3 else 9


@lane_helper
def spline_jets(polynomials: Array, packets: Packets, packet: int, jets: Packed) -> None:
    """Fill jets[spline] with the value and gradient of each of the cell's splines."""
    dimension = packets.places.shape[1]
    factors = scratch(polynomials, (3, 2, 3))
    for axis in range(3):
        t = packed(packets.places, polynomials)[packet, min(axis, dimension - 1)]
        for derivative in range(2):
            for spline in range(3):
                c = polynomials[axis, packets.cells[packet, axis], derivative, spline]
                factors[axis, derivative, spline] = c[0] + t * (c[1] + t * c[2])
    x, y, z = factors[0], factors[1], factors[2]
    for spline in range(spline_count(dimension)):
        a, b, c = spline % 3, spline // 3 % 3, spline // 9
        jets[spline, 0] = x[0, a] * y[0, b] * z[0, c]
        jets[spline, 1] = x[1, a] * y[0, b] * z[0, c]
        jets[spline, 2] = x[0, a] * y[1, b] * z[0, c]
        if dimension == 3:
            jets[spline, 3] = x[0, a] * y[0, b] * z[1, c]


@lane_helper
def hat_values(ramps: Array, packets: Packets, packet: int, hats: Packed) -> None:
    """Fill hats[corner] with the values of the pressure cell's functions."""
    hats[0] = 1
    for axis in range(packets.places.shape[1]):
        c = ramps[axis, packets.cells[packet, axis]]
        rising = c[0] + c[1] * packed(packets.places, ramps)[packet, axis]
        for corner in range(1 << axis):
            hats[corner + (1 << axis)] = hats[corner] * rising
            hats[corner] *= 1 - rising


@spread
def evaluate_packets(
    piece: int, pieces: int, field: Array, polynomials: Array, packets: Packets, jets: Array
) -> None:
    dimension, splines = len(field), scratch(field, (27, 4))
    for packet in range(*share_of(len(jets), piece, pieces)):
        spline_jets(polynomials, packets, packet, splines)
        jet = packed(jets, field)[packet]
        for i in range(dimension):
            for j in range(1 + dimension):
                jet[i, j] = 0
        for spline in range(spline_count(dimension)):
            z, y, x = spline_index(packets.cells, packet, spline)
            for i in range(dimension):
                coefficient = field[i, z, y, x]
                for j in range(1 + dimension):
                    jet[i, j] += coefficient * splines[spline, j]


@spread_alternately
def integrate_packets(
    piece: int, pieces: int, fluxes: Array, polynomials: Array, packets: Packets, field: Array
) -> None:
    dimension, splines = len(field), scratch(field, (27, 4))
    low, high = strip_of(packets.cells[:, 1], piece, pieces)
    for packet in range(len(fluxes)):
        if not low <= packets.cells[packet, 1] < high:
            continue
        spline_jets(polynomials, packets, packet, splines)
        flux = packed(fluxes, field)[packet]
        for spline in range(spline_count(dimension)):
            z, y, x = spline_index(packets.cells, packet, spline)
            for i in range(dimension):
                work = zero(field)
                for j in range(1 + dimension):
                    work += flux[i, j] * splines[spline, j]
                field[i, z, y, x] += total(work)
