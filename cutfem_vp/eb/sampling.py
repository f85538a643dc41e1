"""Sampling a distributed field: each point goes to the rank that holds it, and its values back."""

from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from cutfem_vp.arrays import Array
from cutfem_vp.results.flow import Sample


def find_cells(edges: Sequence[Array], points: Array) -> Array:
    """The indices along x, y, z of the cells that hold the points, or of the nearest cells."""
    along = [
        np.searchsorted(line[1:-1], points[:, a], side="right") for a, line in enumerate(edges)
    ]
    return np.stack(along, axis=-1)


def sample_on_owners(
    comm: MPI.Intracomm, owners: Array, rows: Array, sample_here: Callable[[Array], Sample]
) -> Sample:
    """Collective. Each of the rows, which says where to sample, goes to its owner."""
    if comm.size == 1:
        return sample_here(rows)
    requests = comm.alltoall([rows[owners == rank] for rank in range(comm.size)])
    answers = comm.alltoall([sample_here(request) for request in requests])
    place = np.argsort(np.argsort(owners, kind="stable"))
    names = "velocity", "gradient", "pressure"
    return Sample(*(np.concatenate([getattr(a, name) for a in answers])[place] for name in names))
