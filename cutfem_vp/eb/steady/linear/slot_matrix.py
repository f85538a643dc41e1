"""A plane's Jacobian over the slots, as sparse blocks.

A spline is coupled only to the five by five around it on its own level. Their indices modulo five
tell them apart, and are their *colour*: the place of their entry in its row.
"""

import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import corners, decode
from cutfem_vp.eb.simd.alignment import aligned_empty
from cutfem_vp.eb.simd.kernels import kernel, lane_helper, scalar_helper
from cutfem_vp.eb.simd.lanes import LANES, Packed, packed, scratch, zero
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.forms.jacobian import Jacobian
from cutfem_vp.eb.steady.linear.frontal import Pattern
from cutfem_vp.eb.steady.linear.probing import gradient_matrix
from cutfem_vp.eb.steady.operator.moduli import MODULI, part_starts, response, write_moduli
from cutfem_vp.eb.steady.operator.tangent import NewtonTangent

_COLOURS = 25
_SQUARE = corners(2, 4)
"""[lane, axis]: a tile's splines, and its Gauss points."""


class SlotMatrix:
    """This rank's part of [[A, B^T], [B, -C]], for the `components` that are solved."""

    def __init__(self, jacobian: Jacobian, components: Array, sides: int) -> None:
        self._jacobian, self._components = jacobian, components
        space, count = jacobian.space, len(components)
        self._colours = (decode(space.keys, 2)[1] % 5 @ [1, 5]).astype(np.uint8)
        self._corners = jacobian.nodes.tile_slots[jacobian.penalty.tiles]
        rows = space.size * components[:, None] + np.arange(space.size)
        self._gradient = gradient_matrix(jacobian)[rows.ravel()]
        self._divergence, self._squares = self._gradient.T.tocsr(), self._gradient.power(2)
        self._shape = count, space.size, count, _COLOURS
        """Of A: the row's component and slot, and the column's component and colour."""
        sizes = np.prod(self._shape), self._gradient.nnz, self._gradient.nnz, 4 * self._corners.size
        self.entries = np.empty((sides, sum(sizes)))
        """[side, entry], of the four blocks in turn."""
        self._stiffness, *fixed, self._penalty = np.split(self.entries, np.cumsum(sizes[:-1]), 1)
        fixed[0][:], fixed[1][:] = self._gradient.data, self._divergence.data
        self._cut_entries, self._cut_places = self._place_cut_matrix()

    def _place_cut_matrix(self) -> tuple[Array, Array]:
        """Which entries of its triangle count; and their places in A, and their transposes'."""
        operator, own = self._jacobian.momentum.operator, np.arange(len(self._components))
        trials, tests = operator.cut_matrix.pairs().astype(np.intp)[..., None, None]
        shape = len(trials), operator.components, operator.components
        places = [
            np.ravel_multi_index((own, tests, own[:, None], self._colours[trials]), self._shape),
            np.ravel_multi_index((own[:, None], trials, own, self._colours[tests]), self._shape),
        ]
        chosen = np.arange(np.prod(shape)).reshape(shape)[:, self._components][
            ..., self._components
        ]
        return chosen.ravel(), np.reshape(places, (2, chosen.size))

    def pattern(self, splines: list[sparse.csr_array], hats: sparse.csr_array) -> Pattern:
        """Given each component's coefficients, and the pressure's, as [slot, unknown]."""
        (count, size, *_), gradient, divergence = self._shape, self._gradient, self._divergence
        firsts = size * np.arange(count, dtype=np.int32)[:, None]
        around = _neighbours(self._jacobian.space, self._colours)[:, None] + firsts
        blocks = [
            (np.full(count * size, count * _COLOURS), np.tile(around.ravel(), count)),
            (np.diff(gradient.indptr), count * size + gradient.indices),
            (np.diff(divergence.indptr), divergence.indices),
            (np.full(self._corners.size, 4), count * size + self._corners.repeat(4, 0).ravel()),
        ]
        lengths, columns = zip(*blocks, strict=True)
        return Pattern(
            tests=sparse.vstack([*splines, *splines, hats, hats[self._corners.ravel()]], "csr"),
            lengths=np.concatenate(lengths),
            columns=np.concatenate(columns, dtype=np.int32),
            trials=sparse.vstack([*splines, hats], "csr"),
        )

    def update(self) -> None:
        """Follow the tangent."""
        momentum, space = self._jacobian.momentum, self._jacobian.space
        operator, grid = momentum.operator, space.grid
        operator.cut_matrix.fill(momentum.cell_matrices())
        self._stiffness[:] = 0
        triangles = operator.cut_matrix.blocks.entries[:, self._cut_entries]
        for side, out in enumerate(self._stiffness):
            np.add.at(out, self._cut_places[side], triangles[0])
            np.add.at(out, self._cut_places[1 - side], triangles[-1])
        splines = _SQUARE.T[grid.line_axes, None, None]
        tables = np.take_along_axis(grid.collocation, splines, axis=3)
        tiles = grid.lines[operator.whole], tables, space.tile_slots[operator.whole], self._colours
        work = aligned_empty((LANES, 3, LANES)), aligned_empty((LANES, LANES))
        form = operator.form[1], self._components
        _add_tiles(*form, momentum.tangent, *tiles, *work, self.entries)
        self._penalty[:] = -self._jacobian.penalty.matrices().ravel()

    def diagonals(self) -> tuple[Array, Array]:
        """Collective: a bound on A's, and about that of B diag(A)^-1 B^T + C."""
        space, nodes, free = self._jacobian.space, self._jacobian.nodes, self._jacobian.free
        of_field, own = space.zeros(len(free)), np.arange(len(self._components))[:, None]
        stiffness = self._stiffness[0].reshape(self._shape)
        of_field[self._components] = stiffness[own, np.arange(space.size), own, self._colours]
        of_field = free * space.assemble(abs(of_field), odd=())
        of_slots = space.constrain(of_field.copy(), odd=())[self._components].ravel()
        compliance = (of_slots > 0) / np.maximum(of_slots, 1e-300)
        penalty = -self._penalty[0].reshape(-1, 4, 4).diagonal(axis1=1, axis2=2)
        of_penalty = np.bincount(self._corners.ravel(), penalty.ravel(), nodes.size)
        return of_field, nodes.assemble((compliance @ self._squares + of_penalty)[None])


def _neighbours(space: Space, colours: Array) -> Array:
    """[slot, colour]: the slot with which it shares a cell; or if none, as its entry is 0, any."""
    around, of_tiles = np.zeros(space.size * _COLOURS, np.int32), colours[space.tile_slots]
    for slots, place in zip(space.tile_slots.T, _SQUARE, strict=True):
        is_near = abs(_SQUARE - place).max(axis=1) <= 2
        around[_COLOURS * slots[:, None] + of_tiles[:, is_near]] = space.tile_slots[:, is_near]
    return around.reshape(-1, _COLOURS)


@lane_helper
def _write_matrix(
    moduli: Packed, components: int, i: int, j: int, jets: Array, matrix: Array
) -> None:
    """A tile's [test of component i, trial of j], from jets[point, value or slope, spline]."""
    fluxes, trials, rows = scratch(jets, (LANES, 3)), packed(jets, jets), packed(matrix, jets)
    for k in range(3):
        for n in range(3):
            rows[3 * k + n] = response(moduli, components, (i, k), (j, n))
    for point in range(LANES):
        for k in range(3):
            flux = zero(jets)
            for n in range(3):
                flux += matrix[3 * k + n, point] * trials[point, n]
            fluxes[point, k] = flux
    for test in range(LANES):
        sums = zero(jets)
        # The outer splines along an axis vanish at two of its four points.
        for y in range(2 * (test >= 12), 4 - 2 * (test < 4)):
            for x in range(2 * (test % 4 == 3), 4 - 2 * (test % 4 == 0)):
                for k in range(3):
                    sums += jets[np.uintp(4 * y + x), k, np.uintp(test)] * fluxes[4 * y + x, k]
        rows[test] = sums


@scalar_helper
def _add_matrix(
    matrix: Array, is_turned: bool, slots: Array, colours: Array, row: int, out: Array
) -> None:
    """`out` starts at the first slot's entries for this pair of components, `row` apart."""
    for test in range(np.uintp(LANES)):
        first = np.uintp(row * slots[test])
        for trial in range(np.uintp(LANES)):
            entry = matrix[trial, test] if is_turned else matrix[test, trial]
            out[first + colours[np.uintp(slots[trial])]] += entry


@kernel
def _add_tiles(
    parts: tuple[int, ...],
    solved: Array,
    tangent: NewtonTangent,
    lines: Array,
    tables: Array,
    slots: Array,
    colours: Array,
    jets: Array,
    matrix: Array,
    out: Array,
) -> None:
    """`tables` is [line, derivative, Gauss point, each of a tile's splines]."""
    components, moduli, along = len(parts), scratch(jets, MODULI), packed(tables, jets)
    row, of_points = _COLOURS * len(solved), packed(jets, jets)
    for tile in range(len(lines)):
        write_moduli(tangent, tile, 2, components, part_starts(components)[3], moduli)
        x, y = along[lines[tile, 0]], along[lines[tile, 1]]
        for point in range(LANES):
            of_points[point, 0] = x[0, point % 4] * y[0, point // 4]
            of_points[point, 1] = x[1, point % 4] * y[0, point // 4]
            of_points[point, 2] = x[0, point % 4] * y[1, point // 4]
        for i in range(len(solved)):
            for j in range(len(solved) if len(out) > 1 else i + 1):
                _write_matrix(moduli, components, solved[i], solved[j], jets, matrix)
                own = out[0, row * len(colours) * i + _COLOURS * j :]
                _add_matrix(matrix, False, slots[tile], colours, row, own)
                if len(out) > 1 or i != j:
                    turned = out[-1, row * len(colours) * j + _COLOURS * i :]
                    _add_matrix(matrix, True, slots[tile], colours, row, turned)
