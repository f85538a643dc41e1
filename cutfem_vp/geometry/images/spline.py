"""The quadratic spline through values at voxels' centres, whose gradient is continuous."""

import numba
import numpy as np
from scipy import ndimage

from cutfem_vp.arrays import Array
from cutfem_vp.geometry.images.wall import padded
from cutfem_vp.jit.kernel import AS_PART, as_kernel


def coefficients(values: Array, wraps: tuple[bool, ...]) -> Array:
    """With one more layer beyond each face. A 2D image becomes one voxel of a 3D one."""
    for axis, repeats in enumerate(wraps):
        values = ndimage.spline_filter1d(
            values, 2, axis, mode="grid-wrap" if repeats else "reflect"
        )
    return np.ascontiguousarray(padded(np.atleast_3d(values), (*wraps, True)[:3], 1))


@numba.njit(forceinline=True, **AS_PART)
def _basis(x: float, count: int) -> tuple[int, tuple[float, ...], tuple[float, ...]]:
    """The first of the three B-splines at x, their values and their slopes. Beyond an end, its."""
    within = min(x, count) if x > 0 else 0.0
    first = min(int(within), count - 1)
    t, is_within = within - first, 1.0 if abs(x - within) < 1e-6 else 0.0
    values = (1 - t) ** 2 / 2, 0.5 + t * (1 - t), t * t / 2
    return first, values, (is_within * (t - 1), is_within * (1 - 2 * t), is_within * t)


@as_kernel(nogil=True, error_model="numpy", fastmath={"contract", "nsz"})
def spline_jet(coefficients: Array, x: Array) -> Array:
    """The value and the gradient at columns of points in 3D."""
    jet = np.empty((4, x.shape[1]))
    for point in range(x.shape[1]):
        i, bx, dx = _basis(x[0, point], coefficients.shape[0] - 2)
        j, by, dy = _basis(x[1, point], coefficients.shape[1] - 2)
        k, bz, dz = _basis(x[2, point], coefficients.shape[2] - 2)
        value = along_x = along_y = along_z = 0.0
        for a in range(3):
            for b in range(3):
                line = rise = 0.0
                for c in range(3):
                    line += bz[c] * coefficients[i + a, j + b, k + c]
                    rise += dz[c] * coefficients[i + a, j + b, k + c]
                value += bx[a] * by[b] * line
                along_x += dx[a] * by[b] * line
                along_y += bx[a] * dy[b] * line
                along_z += bx[a] * by[b] * rise
        jet[0, point], jet[1, point], jet[2, point], jet[3, point] = (
            value,
            along_x,
            along_y,
            along_z,
        )
    return jet
