"""The pressure's gradient as a sparse matrix, which is read off from its products.

A spline is coupled only to the few hats around it on its own level. So one product with every third
hat along each axis gives the entries of all their columns (Curtis, Powell and Reid).
"""

import numpy as np
from scipy import sparse

from cutfem_vp.eb.hierarchy.keys import corners, decode, encode
from cutfem_vp.eb.steady.forms.jacobian import Jacobian


def gradient_matrix(jacobian: Jacobian) -> sparse.csr_array:
    """[component and slot, node's slot]: this rank's part of B^T, in any dimension."""
    space, nodes, dimension = jacobian.space, jacobian.nodes, jacobian.space.grid.dimension
    (levels, indices), colours = decode(space.keys, dimension), decode(nodes.keys, dimension)[1] % 3
    first, parts = indices // 2 - 1, []
    for colour in corners(dimension, 3):
        probe, sums = (colours == colour).all(axis=1), jacobian.no_sums()
        jacobian.divergence.add_gradient(1.0 * probe[None], sums)
        reached = np.flatnonzero(sums.field).astype(np.int32)
        hats = nodes.slots(encode(levels, (first + (colour - first) % 3).clip(0))).astype(np.int32)
        parts.append((sums.field.flat[reached], reached, hats[reached % space.size]))
    entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((entries, (rows, columns)), (jacobian.free.size, nodes.size))
