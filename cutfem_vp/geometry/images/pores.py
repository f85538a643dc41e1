"""How the fluid of an image is connected: across its faces, and not at all in sealed pores."""

import numpy as np
from scipy import ndimage

from cutfem_vp.arrays import Array, components


def repeats_along(solid: Array, axis: int) -> bool:
    """Whether the last slice leads into the first about as smoothly as their neighbours do."""
    slices = np.moveaxis(np.take(solid, range(-3, 3), axis), axis, 0).reshape(6, -1)
    changes = np.mean(slices[1:] != slices[:-1], axis=1)
    # Past 0.3 the slices are unrelated, even if a thin plate nearby makes as great a change.
    return bool(changes[2] <= min(1.5 * np.delete(changes, 2).max() + 0.005, 0.3))


def sealed_pores(solid: Array, wraps: tuple[bool, ...]) -> tuple[Array, int]:
    """The voxels of the pores that no flow can reach, and the number of those pores.

    Fluid passes between voxels that share a face. A pore is open if it reaches a face of the
    image or, along an axis that repeats, runs all the way. The largest always counts as open.
    """
    labels, count = ndimage.label(~solid)
    ends = [np.moveaxis(labels, axis, 0)[[0, -1]].reshape(2, -1) for axis in np.flatnonzero(wraps)]
    joins = np.hstack([np.zeros((2, 0), dtype=int), *ends])
    joined = components(joins.T[joins.all(axis=0)], count + 1)
    pores, count = joined[labels], joined.max() + 1  # the solid stays 0
    is_open = np.zeros(count, dtype=bool)
    for axis, repeats in enumerate(wraps):
        met = np.array(
            [np.bincount(s.ravel(), minlength=count) > 0 for s in pores.swapaxes(axis, 0)]
        )
        is_open |= met.all(axis=0) if repeats else met[0] | met[-1]
    is_open[[0, 1 + int(np.bincount(pores.ravel())[1:].argmax())]] = True
    return ~is_open[pores], int(np.sum(~is_open))
