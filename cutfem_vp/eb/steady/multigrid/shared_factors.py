"""The factors of a sparse matrix of small islands, whose terms are spread over the ranks."""

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.multigrid.symmetric_factors import SymmetricFactors


class SharedFactors:
    """Every rank factorizes its own islands, and all those that lie across a border.

    `part` is this rank's terms. Its rows have the same `labels` on every rank that has them.
    """

    def __init__(
        self, comm: MPI.Intracomm, part: sparse.sparray, labels: Array, is_shared: Array
    ) -> None:
        self._comm, self._rows, self._common = comm, np.arange(len(labels)), 0
        if comm.size > 1:
            part = self._with_borders(sparse.coo_array(part), labels, is_shared)
        self.size = part.shape[0]
        self._factors = SymmetricFactors(part)

    def _with_borders(
        self, part: sparse.coo_array, labels: Array, is_shared: Array
    ) -> sparse.coo_array:
        """The rows that all ranks have come first."""
        islands = connected_components(part, directed=False)[1]
        is_common = np.isin(islands, islands[is_shared])
        common = np.unique(np.concatenate(self._comm.allgather(labels[is_common])))
        self._common, private = len(common), np.cumsum(~is_common) - 1
        self._rows = np.where(is_common, np.searchsorted(common, labels), len(common) + private)
        terms = part.data, self._rows[part.row], self._rows[part.col]
        is_sent = is_common[part.row]
        gathered = self._comm.allgather([each[is_sent] for each in terms])
        kept = [each[~is_sent] for each in terms]
        entries, rows, columns = map(np.concatenate, zip(*gathered, kept, strict=True))
        return sparse.coo_array((entries, (rows, columns)), (len(common) + np.sum(~is_common),) * 2)

    def solve(self, load: Array) -> Array:
        """Collective: the complete solution, from this rank's part of the load."""
        whole = np.zeros(self.size)
        whole[self._rows] = load
        if self._common:
            whole[: self._common] = total(self._comm, whole[: self._common])
        return self._factors.solve(whole)[self._rows]
