"""A tensor-product lattice about as fine as the mesh, for files and pictures."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.fem.forms.space import TaylorHood
from cutfem_vp.fem.mesh.frame import NEGLIGIBLE

_BINS = 512
_MOST_POINTS = 2_000_000


def lattice_lines(space: TaylorHood) -> tuple[Array, ...]:
    """Cell edges along each of the case's axes, over the upper side of the mirrors."""
    frame, case = space.frame, space.frame.case
    region = case.region(frame.mirrors)
    corners = frame.to_case(space.nodes[space.cell_nodes[:, : space.dimension + 1]])
    low, high = corners.min(axis=1), corners.max(axis=1)
    # A quadratic cell holds two lattice cells each way, and the mean hides the smallest cells.
    sizes = np.max(high - low, axis=1) / 3
    slack = NEGLIGIBLE * frame.length
    if frame.is_axisymmetric:
        across, radii = frame.basis[1] == 0, (high - frame.origin) @ frame.basis[0]
        low[:, across] = frame.origin[across] - radii[:, None]
        high[:, across] = frame.origin[across] + radii[:, None]

    densities = []
    for axis, (start, end) in enumerate(zip(region.lower, region.upper, strict=True)):
        edges = np.linspace(start, end, _BINS + 1)
        first = np.clip(np.searchsorted(edges, low[:, axis] + slack) - 1, 0, _BINS - 1)
        beyond = np.clip(np.searchsorted(edges, high[:, axis] - slack), first + 1, _BINS)
        # The harmonic mean of the sizes of the cells that cross each bin.
        count, inverse = (
            space.comm.allreduce(
                np.cumsum(
                    np.bincount(first, each, _BINS + 1) - np.bincount(beyond, each, _BINS + 1)
                )
            )[:-1]
            for each in (np.ones_like(sizes), 1 / sizes)
        )
        coarsest = (end - start) / 8
        finest = np.where(
            count > 0, count / np.maximum(inverse, count / coarsest + 1e-300), coarsest
        )
        if frame.form == "section" and axis not in frame.mesh_axes:
            finest = np.full(_BINS, (end - start) / 2)
        densities.append((edges, np.append(0, np.cumsum(np.diff(edges) / finest))))
    whole = np.prod([counts[-1] for _, counts in densities]) * 2 ** len(frame.mirrors)
    thinning = min(1.0, (_MOST_POINTS / whole) ** (1 / case.dimension))
    return tuple(
        np.interp(np.linspace(0, counts[-1], int(thinning * counts[-1]) + 2), counts, edges)
        for edges, counts in densities
    )
