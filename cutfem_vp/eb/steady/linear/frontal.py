"""The multifrontal method (Duff and Reid), for a sum of sparse terms between hanging splines.

It makes L D U with no exchange of rows, which a saddle point allows once its diagonal is shifted
away from zero (Vanderbei). A front is [row, side, column]: side 0 has the upper triangle, and side
1 the transpose of the lower. A symmetric matrix has one side, which serves as both.

MUMPS is several times slower on such small fronts, and needs the terms multiplied out first.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.alignment import aligned_empty
from cutfem_vp.eb.simd.kernels import inlined, kernel, lane_helper, scalar_helper
from cutfem_vp.eb.simd.lanes import LANES, packed, register_count, scratch, sliding, zero
from cutfem_vp.eb.steady.linear.dissection import Fronts

_STRIP = 8
"""The rows that are updated together. Their part right of the diagonal starts on a cache line."""


class Pattern(NamedTuple):
    """Of a term tests^T K trials. A column may repeat in a row of K."""

    tests: sparse.csr_array
    """[K's row, unknown]."""
    lengths: Array
    """Of K's rows."""
    columns: Array
    trials: sparse.csr_array
    """[K's column, unknown]."""


class _Rows(NamedTuple):
    """A sparse matrix."""

    starts: Array
    columns: Array
    entries: Array


class _Factors(NamedTuple):
    store: Array
    shapes: Array
    """[front]: its place in the store, and its rows, sides and columns, with their padding."""
    inverses: Array
    """Of the pivots."""


class _Work(NamedTuple):
    products: Array
    """[K's column, lane]: some rows of tests^T K."""
    panel: Array
    """[a front's row or column, lane]."""
    stack: Array
    """What the unfinished fronts have left."""
    waiting: Array
    """[depth]: such a front, and its place in the stack."""
    places: Array
    """[2, unknown]: in the present front; of each unknown, and of each of a child's."""


class FrontalFactors:
    def __init__(self, terms: Sequence[Pattern], order: Array, fronts: Fronts, sides: int) -> None:
        tests, lengths, columns, trials = zip(*terms, strict=True)
        self._order, self._fronts = order, fronts
        self._tests, self._trials = _by_unknown(tests, order), _by_unknown(trials, order)
        self._starts = np.cumsum(np.concatenate([[0], *lengths])).astype(np.uintp)
        firsts = np.cumsum([0, *(each.shape[0] for each in trials)]).tolist()
        self._columns = np.concatenate([*map(np.add, columns, firsts)])

        # A front keeps its pivots' rows. The next is written over the rest, which waits on a stack.
        sizes = np.diff(fronts.starts)
        heights = _STRIP * -(-sizes // _STRIP)
        widths, rests = heights + _STRIP, sides * (sizes - fronts.pivots) ** 2
        places = np.cumsum(kept := sides * widths * fronts.pivots) - kept
        self._factors = _Factors(
            store=aligned_empty((np.max(places + sides * widths * heights),)),
            shapes=np.column_stack([places, heights, np.full(len(sizes), sides), widths]),
            inverses=np.empty(len(order)),
        )
        tops, highest = [0], 0
        for rest, children in zip(rests.tolist(), fronts.children.tolist(), strict=True):
            tops[len(tops) - children :] = [tops[-1 - children] + rest]
            highest = max(highest, tops[-1])
        self._work = _Work(
            products=aligned_empty((firsts[-1], LANES)),
            panel=aligned_empty((widths.max(), LANES)),
            stack=np.empty(highest),
            waiting=np.empty((len(sizes), 2), np.intp),
            places=np.empty((2, len(order)), np.uint32),
        )

    def factorize(self, entries: Array, shifts: Array) -> Array:
        """Returns each unknown's pivot. `entries` is [side, entry]: K's, and its transpose's."""
        self._work.products[:] = 0
        terms = self._tests, _Rows(self._starts, self._columns, entries), self._trials
        _factorize(terms, shifts[self._order], self._fronts, self._factors, self._work)
        return self._as_given(1 / self._factors.inverses)

    def solve(self, load: Array, transposed: bool) -> Array:
        values = load[self._order]
        _substitute(self._fronts, self._factors, transposed, values, self._work.panel.ravel())
        return self._as_given(values)

    def _as_given(self, values: Array) -> Array:
        out = np.empty_like(values)
        out[self._order] = values
        return out


def _by_unknown(parts: tuple[sparse.csr_array, ...], order: Array) -> _Rows:
    matrix = sparse.vstack(parts, "csr").tocsc()[:, order]
    return _Rows(matrix.indptr.astype(np.uintp), matrix.indices.astype(np.uintp), matrix.data)


@inlined
def _front(factors: _Factors, number: int) -> Array:
    place, rows, sides, width = factors.shapes[number]
    return factors.store[place : place + rows * sides * width].reshape(rows, sides, width)


@scalar_helper
def _multiply_tests(tests: _Rows, matrix: _Rows, side: int, pivots: Array, out: Array) -> None:
    """Add the rows of tests^T K, one to each lane."""
    entries, lanes = matrix.entries[side], np.uintp(LANES)
    for lane, pivot in enumerate(pivots):
        sums = out.reshape(-1)[lane:]
        for test in range(tests.starts[pivot], tests.starts[pivot + 1]):
            row, weight = tests.columns[test], tests.entries[test]
            for entry in range(matrix.starts[row], matrix.starts[row + np.uintp(1)]):
                sums[lanes * np.uintp(matrix.columns[entry])] += weight * entries[entry]


@lane_helper
def _multiply_trials(trials: _Rows, unknowns: Array, work: _Work) -> None:
    """From the products into the panel. It clears all of them that a later front may read."""
    products, panel = packed(work.products, work.panel), packed(work.panel, work.panel)
    for place, unknown in enumerate(unknowns):
        sums = zero(work.panel)
        for trial in range(trials.starts[unknown], trials.starts[unknown + 1]):
            sums += trials.entries[trial] * products[trials.columns[trial]]
        panel[place] = sums
    for unknown in unknowns:
        for trial in range(trials.starts[unknown], trials.starts[unknown + 1]):
            products[trials.columns[trial]] = 0


@scalar_helper
def _assemble(
    terms: tuple[_Rows, _Rows, _Rows], unknowns: Array, pivots: int, work: _Work, front: Array
) -> None:
    """Write the pivots' rows of the terms, and zeros elsewhere."""
    rows = sliding(front, front)
    for row in range(len(front)):
        for side in range(front.shape[1]):
            for column in range(row - row % _STRIP, len(unknowns), LANES):
                rows[row, side, column] = 0
    for first in range(0, pivots, LANES):
        later, count = unknowns[first:], min(LANES, pivots - first)
        for side in range(front.shape[1]):
            _multiply_tests(terms[0], terms[1], side, later[:count], work.products)
            _multiply_trials(terms[2], later, work)
            for lane in range(np.uintp(count)):
                out = front[first:, side, first:][lane]
                for place in range(lane, np.uintp(len(later))):
                    out[place] = work.panel[place, lane]


@scalar_helper
def _add_rest(rest: Array, places: Array, front: Array) -> None:
    """A child's. It is [row, side, column] too, but flat."""
    count, sides = len(places), front.shape[1]
    for row in range(count):
        for side in range(sides):
            source, out = rest[(row * sides + side) * count :], front[places[row], side]
            for column in range(np.uintp(row), np.uintp(count)):
                out[places[column]] += source[column]


@lane_helper
def _take_rest(front: Array, pivots: int, count: int, rest: Array) -> None:
    sides = front.shape[1]
    for row in range(count):
        for side in range(sides):
            source, out = front[pivots + row, side, pivots:], rest[(row * sides + side) * count :]
            for column in range(np.uintp(row), np.uintp(count)):
                out[column] = source[column]


@lane_helper
def _update_strip(front: Array, side: int, first: int, size: int, factors: Array) -> None:
    """Take multiples of the first rows from it, with as much of it in registers as fits."""
    rows, sums = sliding(front, front), scratch(front, _STRIP)
    height, stride = min(_STRIP, register_count(front) // 2), front[0].size
    for column in range(first, size, LANES):
        for top in range(0, _STRIP, height):
            for row in range(height):
                sums[row] = rows[first + top + row, side, column]
            pivot = at = 0
            while at < len(factors) * stride:  # LLVM would unroll a range, and spill the sums
                for row in range(height):
                    factor = factors[np.uintp(pivot), np.uintp(top + row)]
                    sums[row] -= factor * rows[0, side, at + column]
                pivot, at = pivot + 1, at + stride
            for row in range(height):
                rows[first + top + row, side, column] = sums[row]


@lane_helper
def _eliminate(front: Array, size: int, inverses: Array, factors: Array) -> None:
    """A strip of rows at a time: first by the earlier pivots, and then by its own."""
    rows, sides = sliding(front, front), front.shape[1]
    for first in range(0, size, _STRIP):
        done = min(first, len(inverses))
        for side in range(sides):
            for pivot in range(np.uintp(done)):
                entries = rows[pivot, sides - 1 - side, first]
                packed(factors, front)[pivot] = entries * inverses[pivot]
            _update_strip(front, side, first, size, factors[:done])
        for own in range(first, min(first + _STRIP, len(inverses))):
            inverses[own] = 1 / front[own, 0, own]
            for row in range(own + 1, first + _STRIP):
                for side in range(sides):
                    factor = front[own, sides - 1 - side, row] * inverses[own]
                    for column in range(first, size, LANES):
                        rows[row, side, column] -= factor * rows[own, side, column]


@kernel
def _factorize(
    terms: tuple[_Rows, _Rows, _Rows], shifts: Array, fronts: Fronts, factors: _Factors, work: _Work
) -> None:
    first = top = depth = 0
    for number, pivots in enumerate(fronts.pivots):
        front = _front(factors, number)
        unknowns = fronts.unknowns[fronts.starts[number] : fronts.starts[number + 1]]
        _assemble(terms, unknowns, pivots, work, front)
        for pivot in range(pivots):
            front[pivot, 0, pivot] += shifts[first + pivot]
        for place, unknown in enumerate(unknowns):
            work.places[0, unknown] = place
        for _ in range(fronts.children[number]):
            depth -= 1
            child, top = work.waiting[depth]
            start, stop = fronts.starts[child] + fronts.pivots[child], fronts.starts[child + 1]
            for place in range(stop - start):
                work.places[1, place] = work.places[0, fronts.unknowns[start + place]]
            _add_rest(work.stack[top:], work.places[1, : stop - start], front)
        _eliminate(front, len(unknowns), factors.inverses[first : first + pivots], work.panel)
        count = len(unknowns) - pivots
        _take_rest(front, pivots, count, work.stack[top:])
        work.waiting[depth, 0], work.waiting[depth, 1] = number, top
        first, top, depth = first + pivots, top + front.shape[1] * count * count, depth + 1


@kernel
def _substitute(
    fronts: Fronts, factors: _Factors, transposed: bool, values: Array, local: Array
) -> None:
    """Forwards through the fronts and then backwards, in place."""
    count = len(fronts.pivots)
    for turn in range(2 * count):
        is_back = turn >= count
        number = 2 * count - 1 - turn if is_back else turn
        front, pivots = _front(factors, number), fronts.pivots[number]
        unknowns = fronts.unknowns[fronts.starts[number] : fronts.starts[number + 1]]
        side, size = front.shape[1] - 1 if is_back == transposed else 0, np.uintp(len(unknowns))
        for place in range(size):
            local[place] = values[unknowns[place]]
        for step in range(pivots):
            pivot = pivots - 1 - step if is_back else step
            row, value = front[pivot, side], local[pivot]
            inverse = factors.inverses[unknowns[pivot]]
            if is_back:
                for column in range(np.uintp(pivot + 1), size):
                    value -= row[column] * local[column]
                local[pivot] = value * inverse
            else:
                for column in range(np.uintp(pivot + 1), size):
                    local[column] -= value * inverse * row[column]
        for place in range(size):
            values[unknowns[place]] = local[place]
