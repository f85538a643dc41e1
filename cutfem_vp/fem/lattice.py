"""A tensor-product lattice about as fine as the mesh, for files and pictures."""

from itertools import pairwise

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.fem.space import TaylorHood

_BINS = 512
_MOST_POINTS = 2_000_000


def lattice_lines(space: TaylorHood) -> tuple[Array, ...]:
    """Cell edges along each of the case's axes, over the upper side of the mirrors."""
    frame, case = space.frame, space.frame.case
    region = case.region(frame.mirrors)
    corners = frame.to_case(space.nodes[space.cell_nodes[:, : space.dimension + 1]])
    low, high = corners.min(axis=1), corners.max(axis=1)
    # A quadratic cell holds about two lattice cells each way.
    sizes = np.max(high - low, axis=1) / 2
    if frame.is_axisymmetric:
        across, radii = frame.basis[1] == 0, (high - frame.origin) @ frame.basis[0]
        low[:, across] = frame.origin[across] - radii[:, None]
        high[:, across] = frame.origin[across] + radii[:, None]

    densities = []
    for axis, (start, end) in enumerate(zip(region.lower, region.upper, strict=True)):
        edges = np.linspace(start, end, _BINS + 1)
        crossing = (
            sizes[(low[:, axis] <= right) & (high[:, axis] >= left)]
            for left, right in pairwise(edges)
        )
        own = [np.quantile(each, 0.1) if len(each) else np.inf for each in crossing]
        finest = np.minimum(np.min(space.comm.allgather(own), axis=0), (end - start) / 8)
        densities.append((edges, np.append(0, np.cumsum(np.diff(edges) / finest))))
    whole = np.prod([counts[-1] for _, counts in densities]) * 2 ** len(frame.mirrors)
    thinning = min(1.0, (_MOST_POINTS / whole) ** (1 / case.dimension))
    return tuple(
        np.interp(np.linspace(0, counts[-1], int(thinning * counts[-1]) + 2), counts, edges)
        for edges, counts in densities
    )
