"""The pressure's functions on a tile: one multilinear *hat* for each corner, x varying fastest.

Packets are given by their `places` [packet, axis, lane] in their tile, and its `widths`.
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import Packed, packed, scratch, total, zero
from cutfem_vp.eb.simd.threads import share_of, spread, threads_for


def hat_values(places: Array) -> Array:
    """From places [point, axis, ...] to values [point, corner, ...]."""
    values = np.ones_like(places[:, :1])
    for axis in range(places.shape[1]):
        rising = values * places[:, axis, None]
        values = np.concatenate([values - rising, rising], axis=1)
    return values


@lane_helper
def hat_jets(places: Packed, widths: Array, dimension: int, jets: Packed) -> None:
    """Fill jets[corner] with each hat's value and gradient."""
    jets[0, 0] = 1
    for axis in range(dimension):
        t, slope = places[axis], 1 / widths[axis]
        for low in range(1 << axis):
            high = low + (1 << axis)
            jets[high, 1 + axis] = slope * jets[low, 0]
            jets[low, 1 + axis] = -slope * jets[low, 0]
            for entry in range(1 + axis):
                jets[high, entry] = t * jets[low, entry]
                jets[low, entry] *= 1 - t


def integrate_hats(places: Array, widths: Array, fluxes: Array) -> Array:
    """From fluxes [packet, kind, value and gradient, lane] to integrals [packet, kind, corner]."""
    out = np.empty((*fluxes.shape[:2], 2 ** places.shape[1]))
    _integrate(threads_for(10 * out.size), places, widths, np.ascontiguousarray(fluxes), out)
    return out


@spread
def _integrate(
    piece: int, pieces: int, places: Array, widths: Array, fluxes: Array, out: Array
) -> None:
    dimension, hats = places.shape[1], scratch(out, (8, 4))
    for packet in range(*share_of(len(out), piece, pieces)):
        hat_jets(packed(places, out)[packet], widths[packet], dimension, hats)
        for kind in range(out.shape[1]):
            flux = packed(fluxes, out)[packet, kind]
            for corner in range(out.shape[2]):
                value = zero(out)
                for entry in range(min(1 + dimension, fluxes.shape[2])):
                    value += flux[entry] * hats[corner, entry]
                out[packet, kind, corner] = total(value)


@spread
def add_hat_matrices(
    piece: int, pieces: int, tiles: Array, places: Array, widths: Array, factors: Array, out: Array
) -> None:
    """Add the integrals of m p q + k grad p . grad q to out[tile, q, p].

    `factors[packet]` is m alone, or m and k. A tile's packets follow each other.
    """
    dimension, corners = places.shape[1], out.shape[1]
    hats, sums = scratch(out, (8, 4)), scratch(out, (8, 8))
    start, stop = share_of(len(tiles), piece, pieces)
    while 0 < start < len(tiles) and tiles[start] == tiles[start - 1]:
        start += 1
    while 0 < stop < len(tiles) and tiles[stop] == tiles[stop - 1]:
        stop += 1
    for packet in range(start, stop):
        tile, factor = tiles[packet], packed(factors, out)[packet]
        if packet == start or tile != tiles[packet - 1]:
            for entry in range(64):
                sums[0, entry] = 0
        hat_jets(packed(places, out)[packet], widths[tile], dimension, hats)
        for p in range(corners):
            value = factor[0] * hats[p, 0]
            for axis in range(dimension if factors.shape[1] > 1 else 0):
                for q in range(corners):
                    sums[q, p] += factor[1] * hats[p, 1 + axis] * hats[q, 1 + axis]
            for q in range(corners):
                sums[q, p] += value * hats[q, 0]
        if packet + 1 == stop or tile != tiles[packet + 1]:
            for q in range(corners):
                for p in range(corners):
                    out[tile, q, p] += total(sums[q, p])
