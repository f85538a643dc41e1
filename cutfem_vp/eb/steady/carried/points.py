"""Scalar splines at any points, with no wall weight: a `transport` basis."""

import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import corners
from cutfem_vp.eb.simd.kernels import inlined, kernel
from cutfem_vp.eb.steady.basis.cells import cells_of
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.problem.scaled import Problem

type Sites = tuple[Array, Array, Array, Array, Array, Array]
"""The polynomials; each cell's lines and slots; and each point's cell, place and 1 / radius."""


class SplinePoints:
    """It is given the frame's positions and weights, and has the case's."""

    def __init__(
        self, problem: Problem, space: Space, tiles: Array, positions: Array, weights: Array | float
    ) -> None:
        grid, length, self._size = space.grid, problem.scales.length, space.size
        self.points, self.cells = problem.physical(positions), tiles
        self.weights, self.widths = np.zeros(len(tiles)) + weights, length * grid.widths[tiles] / 2
        offsets = positions > grid.knots[grid.lines[tiles], 3]
        labels = 8 * tiles + offsets @ 2 ** np.arange(grid.dimension)
        is_first = np.diff(labels, prepend=-1) != 0
        cells = cells_of(space, tiles[is_first], 1 * offsets[is_first])
        table = np.pad(grid.polynomials, ((0, 0), (0, 1), (0, 0), (0, 0)))
        widths = np.repeat(grid.knots[:, 4] - grid.knots[:, 2], 2)
        table[:-1, 2, :, 0] = table[:-1, 1, :, 1] / widths[:, None]
        table /= length ** np.arange(3)[:, None, None]
        places = np.zeros((len(tiles), 3))
        places[:, : grid.dimension] = (positions - grid.lower[tiles]) / grid.widths[tiles]
        bends = problem.frame.is_round / (length * positions[:, 0].clip(1e-9))
        slots, homes = cells.slots().astype(np.int32), np.cumsum(is_first) - 1
        self._sites = table, np.ascontiguousarray(cells.lines), slots, homes, places, bends

    def evaluate(self, coefficients: Array) -> Array:
        jets = np.empty((len(coefficients), len(self.cells), self.widths.shape[1] + 2))
        _evaluate(self._sites, np.ascontiguousarray(coefficients), jets)
        return jets

    def integrate(self, fluxes: Array) -> Array:
        local = np.zeros((len(fluxes), self._size))
        _integrate(self._sites, np.ascontiguousarray(fluxes), local)
        return local

    def matrix(self, moduli: Array) -> sparse.csr_array:
        """A slot meets five along each axis, whose keys rise with their offsets."""
        dimension = self.widths.shape[1]
        own, width = corners(dimension, 3), 5**dimension
        offsets = (own - own[:, None] + 2) @ 5 ** np.arange(dimension)
        entries, columns = np.zeros((self._size, width)), np.zeros((self._size, width), np.int32)
        _add_matrices(self._sites, np.ascontiguousarray(moduli), offsets, entries, columns)
        arrays = entries.ravel(), columns.ravel(), width * np.arange(self._size + 1)
        matrix = sparse.csr_array(arrays, (self._size,) * 2)
        matrix.eliminate_zeros()
        return matrix


@inlined
def _fill_jets(sites: Sites, point: int, f: Array, jets: Array) -> None:
    """jets[entry, spline], by way of the factors f[axis, derivative, spline]."""
    table, lines, _, homes, places, bends = sites
    for axis in range(3):
        line, t = lines[homes[point], axis], places[point, axis]
        for k in range(3):
            for a in range(3):
                c0, c1, c2 = table[line, k, a, 0], table[line, k, a, 1], table[line, k, a, 2]
                f[axis, k, a] = c0 + t * (c1 + t * c2)
    last = len(jets) - 1
    for c in range(jets.shape[1] // 9):
        for b in range(3):
            plain, along_y, along_z = (
                f[1, 0, b] * f[2, 0, c],
                f[1, 1, b] * f[2, 0, c],
                f[1, 0, b] * f[2, 1, c],
            )
            bent = f[1, 2, b] * f[2, 0, c] + f[1, 0, b] * f[2, 2, c]
            for a in range(3):
                s, x = 9 * c + 3 * b + a, f[0, 0, a]
                jets[0, s], jets[1, s] = x * plain, f[0, 1, a] * plain
                jets[2, s], jets[3, s] = x * along_y, x * along_z
                jets[last, s] = x * bent + (f[0, 2, a] + bends[point] * f[0, 1, a]) * plain


@kernel
def _evaluate(sites: Sites, coefficients: Array, out: Array) -> None:
    slots, homes = sites[2], sites[3]
    factors, jets = np.empty((3, 3, 3)), np.empty((out.shape[2], slots.shape[1]))
    own = np.empty(slots.shape[1])
    for point in range(len(homes)):
        _fill_jets(sites, point, factors, jets)
        for field in range(len(out)):
            for s in range(len(own)):
                own[s] = coefficients[field, slots[homes[point], s]]
            for entry in range(len(jets)):
                value = 0.0
                for s in range(len(own)):
                    value += own[s] * jets[entry, s]
                out[field, point, entry] = value


@kernel
def _integrate(sites: Sites, fluxes: Array, out: Array) -> None:
    slots, homes = sites[2], sites[3]
    factors, jets = np.empty((3, 3, 3)), np.empty((fluxes.shape[2], slots.shape[1]))
    sums = np.zeros((len(out), slots.shape[1]))
    for point in range(len(homes)):
        _fill_jets(sites, point, factors, jets)
        for field in range(len(out)):
            for entry in range(len(jets)):
                flux = fluxes[field, point, entry]
                for s in range(slots.shape[1]):
                    sums[field, s] += flux * jets[entry, s]
        if point + 1 == len(homes) or homes[point + 1] != homes[point]:
            for field in range(len(out)):
                for s in range(slots.shape[1]):
                    out[field, slots[homes[point], s]] += sums[field, s]
            sums[:] = 0


@kernel
def _add_matrices(
    sites: Sites, moduli: Array, offsets: Array, entries: Array, columns: Array
) -> None:
    slots, homes, count = sites[2], sites[3], len(offsets)
    factors, jets = np.empty((3, 3, 3)), np.empty((moduli.shape[2], count))
    fluxes, sums = np.empty(count), np.zeros((count, count))
    for point in range(len(homes)):
        _fill_jets(sites, point, factors, jets)
        for test in range(moduli.shape[1]):
            fluxes[:] = 0
            for entry in range(len(jets)):
                modulus = moduli[point, test, entry]
                for s in range(count):
                    fluxes[s] += modulus * jets[entry, s]
            for row in range(count):
                weight = jets[test, row]
                for s in range(count):
                    sums[row, s] += weight * fluxes[s]
        cell = homes[point]
        if point + 1 == len(homes) or homes[point + 1] != cell:
            for row in range(count):
                slot = slots[cell, row]
                for s in range(count):
                    entries[slot, offsets[row, s]] += sums[row, s]
                    columns[slot, offsets[row, s]] = slots[cell, s]
            sums[:] = 0
