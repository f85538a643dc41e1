"""A flow's errors, where its case has an exact solution."""

from collections.abc import Callable, Iterator

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.results.measures.probing import layout_of, probe
from cutfem_vp.results.solution import Solution


def own_cells(result: Solution) -> Iterator[tuple[Array, Array]]:
    """The centres of this rank's share of each slab of leaves, and the volumes they stand for."""
    layout, comm = layout_of(result), result.comm
    for leaves in layout.tree.leaves():
        own = np.array_split(leaves, comm.size)[comm.rank]
        centers, widths = layout.tree.boxes(own)
        yield layout.scatter(centers, own), layout.volumes(centers, widths)


def velocity_errors(
    result: Solution, where: Callable[[Array], Array] | None = None
) -> dict[str, float] | None:
    """The mean, root mean square and largest error at the cell centres, over the speed.

    As in the paper's tables each is that of one component: here, the worst.
    """
    case, comm = result.case, result.comm
    if case.exact is None or result.is_limit:
        return None
    volume, sums, largest = 0.0, np.zeros((2, case.dimension)), 0.0
    for centers, volumes in own_cells(result):
        wet = case.distance(centers) > 0
        if where is not None:
            wet &= where(centers)
        exact = case.exact.velocity_at(case, centers[wet], result.time or 0.0)
        error = np.abs(probe(result, centers[wet]).velocity - exact) / case.scales.speed
        volume += volumes[wet].sum()
        sums += volumes[wet] @ np.array([error, error**2])
        largest = np.maximum(largest, error.max(initial=0.0))
    mean, square = (comm.allreduce(sums) / comm.allreduce(volume)).max(axis=-1)
    largest = np.max(comm.allgather(largest))
    return {"l1": float(mean), "l2": float(np.sqrt(square)), "linf": float(largest)}
