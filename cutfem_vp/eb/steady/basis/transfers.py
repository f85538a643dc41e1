"""Matrices that give some splines' coefficients from others', for each component of a field."""

from collections.abc import Collection
from functools import cached_property
from typing import Self

from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.eb.sparse_rows import SparseRows

type Components = Collection[int] | Array | None


class Transfer:
    """`turned` is the part of `even` from across a seam, negated for the `odd` components."""

    def __init__(
        self, even: sparse.csr_array, turned: sparse.csr_array, odd: Collection[int]
    ) -> None:
        self.even, self.turned, self._odd = even, turned, odd

    @classmethod
    def of_terms(
        cls,
        weights: Array,
        places: tuple[Array, Array],
        shape: tuple[int, int],
        odd: Collection[int],
    ) -> Self:
        """Those from across a seam have negative weights."""
        (rows, columns), across = places, weights < 0
        turned = sparse.csr_array((-weights[across], (rows[across], columns[across])), shape)
        return cls(sparse.csr_array((abs(weights), places), shape), turned, odd)

    def transposed(self) -> "Transfer":
        return Transfer(self.even.T, self.turned.T, self._odd)

    def of(self, component: int) -> sparse.csr_array:
        return self.even - 2 * self.turned if component in self._odd else self.even

    @cached_property
    def _even_rows(self) -> SparseRows:
        return SparseRows(self.even)

    @cached_property
    def _turned_rows(self) -> SparseRows:
        return SparseRows(self.turned)

    def multiply(
        self,
        field: Array,
        out: Array,
        *,
        keep: float = 1.0,
        factor: float = 1.0,
        odd: Components = None,
    ) -> None:
        """See `SparseRows.multiply`."""
        self._even_rows.multiply(field, out, keep=keep, factor=factor)
        for c in self._odd if odd is None else odd:
            self._turned_rows.multiply(field[c : c + 1], out[c : c + 1], factor=-2 * factor)

    def clear(self, out: Array) -> None:
        self._even_rows.clear(out)
