"""The pressure in a tight corner of a user's mesh, which cannot be split as a generated one is."""

import numpy as np
from dolfinx import fem

from cutfem_vp.fem.forms.constraints import Constraints
from cutfem_vp.fem.forms.matrices import apply, first_index, sparse


def tie_locked_pressures(constraints: Constraints) -> None:
    """Give a vertex whose cells have no free velocity the mean pressure of its neighbours.

    Nothing else would determine it. There must be no periodic copies.
    """
    space, comm, own = constraints.space, constraints.comm, constraints.space.owned_vertices
    trial = 1 + np.random.default_rng(0).random(constraints.velocity.getLocalSize()[1])
    is_free = apply(constraints.velocity, trial).reshape(constraints.shape).any(axis=1)
    is_free = space.sum_at_nodes(np.arange(len(is_free)), 1.0 * is_free[:, None])[:, 0] > 0
    corners = space.cell_nodes[:, : space.cell_vertices.shape[1]]
    moving = space.sum_at_nodes(corners, 1.0 * is_free[space.cell_nodes].any(axis=1)[:, None, None])
    is_kept = np.ones(len(space.vertices), dtype=bool)
    is_kept[space.cell_vertices] = moving[corners, 0] > 0
    if not comm.allreduce(int((~is_kept).any())):
        return
    count, numbers = int(is_kept[:own].sum()), fem.Function(space.pressures).x
    numbers.array[:own] = first_index(comm, count) + np.cumsum(is_kept[:own]) - 1
    numbers.scatter_forward()
    rows, sources = (
        each.ravel()
        for each in np.broadcast_arrays(
            space.cell_vertices[:, :, None], space.cell_vertices[:, None]
        )
    )
    links = (rows < own) & is_kept[sources] & (~is_kept[rows] | (rows == sources))
    rows, sources = rows[links], sources[links]
    columns, shares = numbers.array[sources].astype(int), 1 / np.bincount(rows)[rows]
    constraints.pressure = sparse(comm, (own, count), rows, columns, shares)
    constraints.independent_vertices = is_kept[:own]
