"""Cut cells: their quadrature points in packets, one point in each lane, and their matrices."""

from typing import NamedTuple

import numpy as np
from numba import prange

from cutfem_vp.arrays import Array
from cutfem_vp.eb.kernels import kernel, lane_helper, threaded_kernel
from cutfem_vp.eb.lanes import LANES, Packed, packed, scratch, total, zero
from cutfem_vp.eb.steady.quadrature import Rule
from cutfem_vp.eb.steady.spaces import VelocitySpace
from cutfem_vp.eb.steady.tangent import Tangent, respond_to_unit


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


@kernel
def evaluate_packets(field: Array, polynomials: Array, packets: Packets, jets: Array) -> None:
    dimension, splines = len(field), scratch(field, (27, 4))
    for packet in range(len(jets)):
        spline_jets(polynomials, packets, packet, splines)
        jet = packed(jets, field)[packet]
        for i in range(dimension):
            for j in range(1 + dimension):
                value = zero(field)
                for spline in range(spline_count(dimension)):
                    z, y, x = spline_index(packets.cells, packet, spline)
                    value += field[i, z, y, x] * splines[spline, j]
                jet[i, j] = value


@kernel
def integrate_packets(fluxes: Array, polynomials: Array, packets: Packets, field: Array) -> None:
    dimension, splines = len(field), scratch(field, (27, 4))
    for packet in range(len(fluxes)):
        spline_jets(polynomials, packets, packet, splines)
        flux = packed(fluxes, field)[packet]
        for spline in range(spline_count(dimension)):
            z, y, x = spline_index(packets.cells, packet, spline)
            for i in range(dimension):
                work = zero(field)
                for j in range(1 + dimension):
                    work += flux[i, j] * splines[spline, j]
                field[i, z, y, x] += total(work)


@kernel
def _cell_matrix(
    tangent: Tangent,
    offset: int,
    polynomials: Array,
    packets: Packets,
    start: int,
    stop: int,
    out: Array,
) -> None:
    dimension = packets.places.shape[1]
    count, width = spline_count(dimension), 1 + dimension
    spline_array = np.empty((count, width, LANES), out.dtype)
    flux_array = np.empty((dimension, count, dimension, width, LANES), out.dtype)
    splines, fluxes = packed(spline_array, out), packed(flux_array, out)
    responses = scratch(out, (4, 3, 4))
    out[:] = 0
    for packet in range(start, stop):
        spline_jets(polynomials, packets, packet, splines)
        volume = packed(packets.volumes, out)[packet]
        for trial in range(dimension):
            for k in range(width):
                respond_to_unit(tangent, offset + packet, dimension, trial, k, responses[k])
            for i in range(dimension):
                for j in range(width):
                    r0, r1, r2 = responses[0, i, j], responses[1, i, j], responses[2, i, j]
                    for spline in range(count):
                        jet = splines[spline]
                        flux = r0 * jet[0] + r1 * jet[1] + r2 * jet[2]
                        if dimension == 3:
                            flux += responses[3, i, j] * jet[3]
                        fluxes[trial, spline, i, j] = volume * flux
        product = flux_array.reshape(-1, width * LANES) @ spline_array.reshape(count, -1).T
        entries, sums = product.ravel(), out.ravel()
        for entry in range(len(sums)):
            sums[entry] += entries[entry]


@threaded_kernel
def fill_matrices(
    tangent: Tangent, offset: int, polynomials: Array, packets: Packets, starts: Array, out: Array
) -> None:
    """out[cell, trial, test], each index being (component, spline).

    The cell's packets are starts[cell] to starts[cell + 1], and `offset` more in the tangent.
    """
    count, ways = len(out), 16
    for way in prange(ways):  # dealt out in turn, as neighbouring cells cost about the same
        for cell in range(way, count, ways):
            start, stop = starts[cell], starts[cell + 1]
            _cell_matrix(tangent, offset, polynomials, packets, start, stop, out[cell])
