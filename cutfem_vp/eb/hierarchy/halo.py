"""Values that several ranks hold under the same key.

Ranks find each other through a directory: each key has a home rank, which its hash names.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from cutfem_vp.arrays import Array

_TAG = 20_002


def total[T: (float, Array)](comm: MPI.Intracomm, mine: T) -> T:
    """The sum of every rank's value. A buffer travels far faster than a pickle."""
    if comm.size == 1:
        return mine
    values = np.array(mine, float, order="C")
    comm.Allreduce(MPI.IN_PLACE, values.reshape(-1))
    return values if isinstance(mine, np.ndarray) else float(values)


def _homes(comm: MPI.Intracomm, keys: Array) -> Array:
    return keys % 1_000_003 % comm.size


def _send(comm: MPI.Intracomm, ranks: Array, rows: Array) -> list[Array]:
    return comm.alltoall([rows[ranks == rank] for rank in range(comm.size)])


def ask_owners(
    comm: MPI.Intracomm, owners: Array, questions: Array, answer: Callable[[Array], Array]
) -> Array:
    """Collective: send each row of `questions` to its owner, which calls `answer` on them."""
    if comm.size == 1:
        return answer(questions)
    answers = comm.alltoall([answer(asked) for asked in _send(comm, owners, questions)])
    return np.concatenate(answers)[np.argsort(np.argsort(owners, kind="stable"))]


def look_up(comm: MPI.Intracomm, keys: Array, values: Array, wanted: Array) -> Array:
    """Collective: the rows of `values` that any rank has under the wanted keys, or else zeros."""
    homes = _homes(comm, keys)
    keys, values = (np.concatenate(_send(comm, homes, each)) for each in (keys, values))
    order = np.argsort(keys)
    keys = np.append(keys[order], np.iinfo(np.int64).max)
    values = np.concatenate([values[order], np.zeros((1, *values.shape[1:]))])

    def answer(asked: Array) -> Array:
        places = np.searchsorted(keys, asked)
        return values[np.where(keys[places] == asked, places, -1)]

    return ask_owners(comm, _homes(comm, wanted), wanted, answer)


class Halo:
    """It joins the entries `places` of each rank's arrays by their sorted `keys`.

    Of the ranks that hold a key, the lowest owns it. The others' entries are its `ghosts`.
    """

    def __init__(self, comm: MPI.Intracomm, keys: Array, places: Array) -> None:
        self._comm, self._shared = comm, {}
        if comm.size > 1:
            pairs = self._sharers(keys)
            for rank in np.unique(pairs[:, 1]).tolist():
                self._shared[rank] = places[
                    np.searchsorted(keys, np.sort(pairs[pairs[:, 1] == rank, 0]))
                ]
        lower = [shared for rank, shared in self._shared.items() if rank < comm.rank]
        self.ghosts = np.unique(np.concatenate([places[:0], *lower]))

    def _sharers(self, keys: Array) -> Array:
        """Rows of one of this rank's keys and another rank that holds it."""
        comm = self._comm
        listed = _send(comm, _homes(comm, keys), keys)
        holders = np.repeat(np.arange(comm.size), [len(each) for each in listed])
        order = np.argsort(keys := np.concatenate(listed))
        keys, holders, rows = keys[order], holders[order], [np.zeros((0, 3), np.int64)]
        for gap in range(1, comm.size):
            first = np.flatnonzero(keys[gap:] == keys[: max(len(keys) - gap, 0)])
            for one, other in (first, first + gap), (first + gap, first):
                rows.append(np.column_stack([keys[one], holders[other], holders[one]]))
        table = np.concatenate(rows)
        return np.concatenate(_send(comm, table[:, 2], table[:, :2]))

    def combine(self, values: Array, operation: np.ufunc = np.add) -> Array:
        """Give every holder of a key the sum of all their entries, along the last axis."""
        if not self._shared:
            return values
        sent = {rank: values.take(shared, axis=-1) for rank, shared in self._shared.items()}
        received = {rank: np.empty_like(part) for rank, part in sent.items()}
        requests = [self._comm.Irecv(part, rank, _TAG) for rank, part in received.items()]
        requests += [self._comm.Isend(part, rank, _TAG) for rank, part in sent.items()]
        MPI.Request.Waitall(requests)
        for rank, shared in self._shared.items():
            values[..., shared] = operation(values.take(shared, axis=-1), received[rank])
        return values
