"""Tensor algebra at a point.

Symmetric tensors are lists of their upper entries, as in Voigt's notation. A strain e =
(du_i/dx_i, ..., du_i/dx_j + du_j/dx_i, ...) and a stress then contract by a plain dot product, and
the strain rate is e with its first entries doubled.
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import Lanes, Packed, zero


def dyad(vectors: Array) -> Array:
    """The entries of n n^T, for vectors [packet, component, lane]."""
    count = vectors.shape[1]
    rows, columns = np.hstack([np.diag_indices(count), np.triu_indices(count, 1)])
    return vectors[:, rows] * vectors[:, columns]


@lane_helper
def strain_size(components: int) -> int:
    return 3 * (components - 1)


@lane_helper
def _strain_entry(index: int, components: int) -> tuple[int, int]:
    """The row and column of a symmetric tensor's entry."""
    if index < components:
        return index, index
    return (0, index - components + 1) if index < 5 else (1, 2)


@lane_helper
def strain_index(i: int, j: int, components: int) -> int:
    """The place of a symmetric tensor's entry in its list."""
    return i if i == j else components + i + j - 1


@lane_helper
def triangle_index(m: int, n: int) -> int:
    """The place of a symmetric matrix's entry in its lower triangle, packed by rows."""
    return max(m, n) * (max(m, n) + 1) // 2 + min(m, n)


@lane_helper
def read_strain(jet: Packed, components: int, strain: Packed) -> None:
    for m in range(strain_size(components)):
        i, j = _strain_entry(m, components)
        strain[m] = jet[i, 1 + j] if i == j else jet[i, 1 + j] + jet[j, 1 + i]


@lane_helper
def read_rate(jet: Packed, components: int, rate: Packed) -> None:
    """The strain rate, grad u + (grad u)^T."""
    read_strain(jet, components, rate)
    for m in range(components):
        rate[m] *= 2


@lane_helper
def write_stress(stress: Packed, components: int, flux: Packed) -> None:
    for m in range(strain_size(components)):
        i, j = _strain_entry(m, components)
        flux[i, 1 + j] = flux[j, 1 + i] = stress[m]


@lane_helper
def contract(first: Packed, second: Packed, components: int) -> Lanes:
    """Half the double contraction of two symmetric tensors: the square of the paper's norm."""
    product = zero(first)
    for m in range(strain_size(components)):
        product += (0.5 if m < components else 1.0) * first[m] * second[m]
    return product


@lane_helper
def advect(carrier: Packed, carried: Packed, i: int, components: int) -> Lanes:
    """Component i of (carrier . grad) carried."""
    rate = zero(carried)
    for j in range(components):
        rate += carrier[j, 0] * carried[i, 1 + j]
    return rate
