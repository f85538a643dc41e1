"""Sparse linear maps whose rows are on this rank, and whose columns are on any.

An *address* names an entry of any rank's arrays: the rank and the index, packed in one integer.
"""

from functools import cached_property

import numpy as np
from mpi4py import MPI

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.threads import share_of, spread, threads_for

_RANK_BIT = 40
_TAG = 20_003


def addresses_of(ranks: Array | int, indices: Array) -> Array:
    return np.left_shift(ranks, _RANK_BIT, dtype=np.int64) + indices


def split_addresses(addresses: Array) -> tuple[Array, Array]:
    """The ranks, and the indices there."""
    return addresses >> _RANK_BIT, addresses & (1 << _RANK_BIT) - 1


@spread
def _sum_rows(
    piece: int,
    pieces: int,
    rows: Array,
    pointers: Array,
    columns: Array,
    weights: Array,
    adds: bool,
    x: Array,
    out: Array,
) -> None:
    first, last = share_of(len(rows), piece, pieces)
    if len(weights) == 0 and len(columns) == len(rows) and not adds:
        for row in range(np.uintp(first), np.uintp(last)):
            out[rows[row]] = x[columns[row]]
        return
    for row in range(np.uintp(first), np.uintp(last)):
        total = out[rows[row]] if adds else 0.0
        for entry in range(pointers[row], pointers[row + np.uintp(1)]):
            total += weights[entry] * x[columns[entry]] if len(weights) else x[columns[entry]]
        out[rows[row]] = total


class _Matrix:
    """Only the rows that have entries are visited. No weights stand for ones.

    The weights are in single precision, which holds those of interpolation between levels exactly.
    """

    def __init__(self, rows: Array, columns: Array, weights: Array) -> None:
        if np.any(rows[1:] < rows[:-1]):
            order = np.argsort(rows, kind="stable")
            rows, columns, weights = rows[order], columns[order], weights[order[: len(weights)]]
        starts = np.flatnonzero(np.diff(rows, prepend=-1))
        self.rows = rows[starts].astype(np.uint32)
        self._pointers = np.append(starts, len(rows)).astype(np.uint32)
        self._columns, self._weights = columns.astype(np.uint32), weights.astype(np.float32)
        self._threads = threads_for(len(rows))

    def multiply(self, out: Array, x: Array, adds: bool) -> None:
        if len(self.rows):
            arrays = self.rows, self._pointers, self._columns, self._weights
            _sum_rows(self._threads, *arrays, adds, x, out)

    @cached_property
    def transpose(self) -> "_Matrix":
        rows = np.repeat(self.rows, np.diff(self._pointers))
        return _Matrix(self._columns, rows, self._weights)


class Transfer:
    """Collective. Row `rows[i]` takes the entries at `addresses[i]`, times `weights[i]`.

    No entry may be both read and written by one product.
    """

    def __init__(
        self, comm: MPI.Intracomm, rows: Array, addresses: Array, weights: Array | None = None
    ) -> None:
        self._comm = comm
        rows = rows if addresses.ndim == 1 else np.repeat(rows, addresses.shape[1])
        if weights is None:
            addresses, weights = addresses.ravel(), np.zeros(0)
        else:
            used = np.broadcast_to(weights, addresses.shape) != 0
            weights = np.broadcast_to(weights, addresses.shape)[used]
            rows, addresses = rows[used.ravel()], addresses[used]
        ranks, indices = split_addresses(addresses)
        here = ranks == comm.rank
        self._here = _Matrix(rows[here], indices[here], weights[here[: len(weights)]])
        wanted, places = np.unique(addresses[~here], return_inverse=True)
        self._there = _Matrix(rows[~here], places, weights[~here[: len(weights)]])
        self._wanted_count = len(wanted)

        ranks, indices = split_addresses(wanted)
        bounds = np.searchsorted(ranks, np.arange(comm.size + 1))
        self._wanted = {r: slice(bounds[r], bounds[r + 1]) for r in np.unique(ranks).tolist()}
        asked = comm.alltoall(np.split(indices, bounds[1:-1])) if comm.size > 1 else []
        self._asked = {rank: entries for rank, entries in enumerate(asked) if len(entries)}

    def _swap(self, sent: dict[int, Array], received: dict[int, Array]) -> None:
        requests = [self._comm.Irecv(part, rank, _TAG) for rank, part in received.items()]
        requests += [self._comm.Isend(part, rank, _TAG) for rank, part in sent.items()]
        MPI.Request.Waitall(requests)

    def pull(self, out: Array, x: Array) -> None:
        """Set the rows of `out` to the product with `x`."""
        if x.ndim > 1:
            for target, source in zip(out, x, strict=True):
                self.pull(target, source)
            return
        if not (self._wanted or self._asked):
            self._here.multiply(out, x, False)
            return
        fetched = np.empty(self._wanted_count, x.dtype)
        self._swap(
            {rank: x[entries] for rank, entries in self._asked.items()},
            {rank: fetched[part] for rank, part in self._wanted.items()},
        )
        out[self._there.rows] = 0
        self._here.multiply(out, x, False)
        self._there.multiply(out, fetched, True)

    def push(self, out: Array, x: Array) -> None:
        """Add the product of the transpose with `x` to the addressed entries of `out`."""
        self._here.transpose.multiply(out, x, True)
        if self._wanted or self._asked:
            sums = np.empty(self._wanted_count, x.dtype)
            self._there.transpose.multiply(sums, x, False)
            received = {rank: np.empty(len(each), x.dtype) for rank, each in self._asked.items()}
            self._swap({rank: sums[part] for rank, part in self._wanted.items()}, received)
            for rank, entries in self._asked.items():
                out[entries] += received[rank]
