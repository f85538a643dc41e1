"""Dealing a grid to threads that add into one field, with no locks."""

from collections.abc import Sequence

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.threads import threads_for
from cutfem_vp.eb.steady.basis.grid import Grid


def deal_slabs(grid: Grid, lists: Sequence[tuple[Array, float]]) -> tuple[int, Array]:
    """The threads, and [slab, list]: where each of two slabs a thread begins in each list.

    A list is of rising tiles, with the nanoseconds that each entry takes. A slab is some whole
    sheets of tiles, so every other slab can run at the same time.
    """
    work = sum(np.bincount(tiles, minlength=len(grid)) * cost for tiles, cost in lists)
    ends = np.append(np.flatnonzero(np.diff(grid.sheets)) + 1, len(grid))
    done = np.append(0, np.cumsum(work))[ends]
    threads = max(1, min(threads_for(done[-1] / 2), len(ends) // 2))
    sheets = [-1]
    for slab in range(1, 2 * threads if threads > 1 else 0):
        sheets.append(max(sheets[-1] + 1, abs(done - done[-1] * slab / 2 / threads).argmin()))
    cuts = [0, *ends.take(sheets[1:], mode="clip"), len(grid)]
    return threads, np.stack([np.searchsorted(tiles, cuts) for tiles, _ in lists], axis=-1)
