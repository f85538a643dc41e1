"""The cut cells' part of the operator, summed into one sparse matrix of small blocks.

Neighbouring cells share most of their pairs of splines, so the sum is a third of the size of its
terms. A block couples the components of two splines: a row's, and an earlier one. With T0 and T1
such lower triangles, A[trial, test] = T0 + T1^T. A symmetric matrix has one *side*, which serves as
both. Each thread's slab has rows of its own.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import corners, distinct
from cutfem_vp.eb.simd.alignment import aligned_zeros
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import LANES, packed, prefetch, sliding, zero
from cutfem_vp.eb.simd.threads import spread, threads_for
from cutfem_vp.eb.steady.basis.cells import spline_count
from cutfem_vp.eb.steady.operator.cell_matrices import CellMatrices, fetch_part, pair_index

_DAMPING = 0.5
"""The least diagonal, over the sum of its row's convection. At an open inlet it may be negative."""
_AHEAD = 512
"""How many entries ahead of their use they are asked for."""


class Blocks(NamedTuple):
    slots: Array
    """Of each row."""
    starts: Array
    """Each row's first block, which is the one on the diagonal, and one past the last row's."""
    columns: Array
    entries: Array
    """[side, block and row's component and column's component]."""
    masks: Array
    """[row's or column's, component, lane]: marks the entries of a block that have it."""
    work: Array
    """[row, 3, lane]: its value, and its products as a column and as a row."""


class CutMatrix:
    """`slots` is [cell, spline]. Slabs begin at the cells `firsts`, and at the rows `slabs`."""

    def __init__(
        self, slots: Array, firsts: Array, form: tuple[int, int, bool], dtype: DTypeLike
    ) -> None:
        dimension, components, is_symmetric = form
        self._form, span = (tuple(range(dimension)), tuple(range(components))), 1 << 32
        labels = slots + span * np.repeat(np.arange(len(firsts) - 1), np.diff(firsts))[:, None]
        rows = distinct(labels)
        self.slabs = np.searchsorted(rows, span * np.arange(len(firsts)))
        self._rows = np.searchsorted(rows, labels).astype(np.int32)

        # Two splines of a cell differ by at most two steps along each axis.
        self._codes = corners(dimension, 3) @ 5 ** np.arange(dimension)
        earlier = np.full((len(rows), self._codes[-1] + 1), -1, np.int32)
        for spline, code in enumerate(self._codes):
            steps = code - self._codes[: spline + 1]
            earlier[self._rows[:, spline, None], steps] = self._rows[:, : spline + 1]
        counts = np.cumsum(is_coupled := earlier >= 0, axis=1, dtype=np.uint8)
        self._places = counts - 1
        starts = np.append(0, np.cumsum(counts[:, -1], dtype=np.intp)).astype(np.uintp)

        size, masks = components**2, aligned_zeros((2, components, LANES), dtype)
        masks[..., :size] = np.equal(
            np.array(np.divmod(np.arange(size), components))[:, None], np.c_[:components]
        )
        self.blocks = Blocks(
            slots=(rows % span).astype(np.uint32),
            starts=starts,
            columns=earlier[is_coupled].astype(np.uint32),
            entries=aligned_zeros((1 if is_symmetric else 2, size * int(starts[-1])), dtype),
            masks=masks,
            work=aligned_zeros((len(rows), 3, LANES), dtype),
        )

    def summing(self, parts: Iterable[CellMatrices]) -> Iterator[CellMatrices]:
        """Pass the parts on. Once the last is gone, this is their sum."""
        self.blocks.entries[:] = 0
        for part in parts:
            plan = self._rows[part.cells], self._codes, self._places, self.blocks
            _add_cells(threads_for(part.values.size / 2), *self._form, part.values, *plan)
            yield part

    def fill(self, parts: Iterable[CellMatrices]) -> None:
        for _ in self.summing(parts):
            pass

    def pairs(self) -> Array:
        """[2, block]: the slots of its row and its column."""
        slots, starts, columns, *_ = self.blocks
        return np.stack([np.repeat(slots, np.diff(starts).astype(np.intp)), slots[columns]])

    def indices(self, size: int, blocks: Array | slice = slice(None)) -> tuple[Array, Array]:
        """The trial and the test index of T0's entries, in fields of `size` slots. They repeat."""
        firsts = size * np.arange(len(self._form[1]))
        rows, columns = self.pairs()[:, blocks, None, None]
        trials, tests = np.broadcast_arrays(rows + firsts[:, None], columns + firsts)
        return trials.ravel(), tests.ravel()


@lane_helper
def _add_block(
    matrix: Array, components: int, is_whole: bool, splines: tuple[int, int], side: int, out: Array
) -> None:
    """From a cell's matrix, which has all the pairs of components if it `is_whole`."""
    factor = out.dtype.type(0.5 if splines[0] == splines[1] else 1)
    for i in range(components):
        for j in range(components):
            trial, test = (i, splines[0]), (j, splines[1])
            if side == 1 or (i < j and not is_whole):
                trial, test = test, trial
            pair = pair_index(trial[0], test[0], components)
            entry = matrix[np.uintp(pair), np.uintp(trial[1]), np.uintp(test[1])]
            out[components * i + j] += factor * entry


@spread
def _add_cells(
    piece: int,
    pieces: int,
    axes: tuple[int, ...],
    parts: tuple[int, ...],
    matrices: Array,
    rows: Array,
    codes: Array,
    places: Array,
    blocks: Blocks,
) -> None:
    """Threads take runs of rows in turn."""
    components, entries = len(parts), blocks.entries
    for cell in range(len(matrices)):
        matrix = matrices[cell]
        for a in range(spline_count(len(axes))):
            row = rows[cell, a]
            fetch_part(matrices, cell + 1, a, spline_count(len(axes)))
            for b in range(a + 1 if row // 8 % pieces == piece else 0):
                block = blocks.starts[row] + places[row, np.uintp(codes[a] - codes[b])]
                at = block * np.uintp(components**2)
                if len(entries) == 1:
                    _add_block(matrix, components, False, (a, b), 0, entries[0, at:])
                else:
                    _add_block(matrix, components, True, (a, b), 0, entries[0, at:])
                    _add_block(matrix, components, True, (a, b), 1, entries[1, at:])


@lane_helper
def apply_rows(
    blocks: Blocks, rows: Array, transposed: bool, components: int, field: Array, out: Array
) -> None:
    """Add a slab's product. A block fills the first lanes of a vector; the others are ignored."""
    slots, starts, columns, entries, masks, sums = blocks
    first, stop, side = rows[0], rows[1], np.uintp(transposed and len(entries) > 1)
    sides, work, size = sliding(entries, out), packed(sums, out), np.uintp(components**2)
    for row in range(np.uintp(first), np.uintp(stop)):
        as_row = as_column = own = zero(out)
        for i in range(components):
            as_row += field[i, slots[row]] * packed(masks, out)[0, i]
            as_column += field[i, slots[row]] * packed(masks, out)[1, i]
        work[row, 0], work[row, 1] = as_column, 0
        for block in range(starts[row], starts[row + np.uintp(1)]):
            column, lower = work[columns[block]], sides[side, size * block]
            upper = lower if len(entries) == 1 else sides[np.uintp(1) - side, size * block]
            own += column[0] * upper
            column[1] += as_row * lower
            prefetch(entries, np.intp(size * block) + _AHEAD)
            if len(entries) > 1:
                prefetch(entries, np.intp(size * block) + _AHEAD + entries.shape[1])
        work[row, 2] = own
    for row in range(np.uintp(first), np.uintp(stop)):
        for i in range(components):
            value = out[i, slots[row]]
            for j in range(components):
                value += sums[row, 1, components * j + i] + sums[row, 2, components * i + j]
            out[i, slots[row]] = value


@lane_helper
def _convection(entries: Array, block: int, components: int, i: int) -> float:
    """The size of the skew part of a block's entry on its diagonal."""
    at = components**2 * np.intp(block) + (components + 1) * i
    return abs(entries[0, at] - entries[1, at]) / 2


@lane_helper
def _share(mine: Array, theirs: Array) -> float:
    """One spline's size over another's, up to 1: by their diagonals, or by their convection."""
    of_diagonals = np.sqrt(abs(mine[0]) / (abs(theirs[0]) + 1e-300))
    return min(max(of_diagonals, mine[1] / (theirs[1] + 1e-300)), 1.0)


@lane_helper
def add_row_diagonals(blocks: Blocks, first: int, stop: int, components: int, out: Array) -> None:
    """Raised where convection outweighs them, since no upwinding steadies the smoother here.

    A sliver takes only its share of each coupling, which alone is decades above its diagonal.
    """
    slots, starts, columns, entries, _, work = blocks
    for i in range(components):
        sums = work[:, :, i]  # the diagonal, the row's convection, and its share of that
        for row in range(first, stop):
            own = 2 * entries[0, components**2 * np.intp(starts[row]) + (components + 1) * i]
            sums[row, 0], sums[row, 1], sums[row, 2] = own, 0, 0
        for part in range(1, 3 if len(entries) > 1 else 1):
            for row in range(first, stop):
                for block in range(starts[row], starts[row + 1]):
                    size = _convection(entries, block, components, i)
                    mine, theirs = sums[row], sums[columns[block]]
                    mine[part] += size * (_share(mine, theirs) if part == 2 else 1.0)
                    theirs[part] += size * (_share(theirs, mine) if part == 2 else 1.0)
        for row in range(first, stop):
            out[i, slots[row]] += max(sums[row, 0], _DAMPING * sums[row, 2])
