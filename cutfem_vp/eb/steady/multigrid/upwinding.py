"""Diffusion added to the multigrid's operators where convection would defeat their smoother.

It belongs to the preconditioner alone: the equations that are solved have none.
"""

from copy import copy

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.alignment import aligned_zeros
from cutfem_vp.eb.simd.kernels import kernel
from cutfem_vp.eb.simd.lanes import LANES, packed, scratch
from cutfem_vp.eb.steady.operator.moduli import MODULI, part_starts, response, write_moduli
from cutfem_vp.eb.steady.operator.stiffness import Operator
from cutfem_vp.eb.steady.operator.tangent import NewtonTangent, Tangent, has_inertia

_LARGEST_PECLET = 1.5
"""Density x speed x cell width / viscosity, along each axis."""


def upwinded(operator: Operator) -> Operator:
    """A view of the operator that has room for diffusion, if it needs any."""
    if not (isinstance(operator.tangent, NewtonTangent) and has_inertia(operator.tangent)):
        return operator
    view, packets = copy(operator), operator.space.grid.layers * len(operator.whole)
    diffusion = aligned_zeros((packets, operator.components, LANES), operator.dtype)
    view.tangent = operator.tangent._replace(diffusion=diffusion)
    return view


def update_upwinding(operator: Operator) -> None:
    """A coarse grid adds to the diffusion that it has from the finer ones."""
    if operator.tangent.diffusion.size:
        if isinstance(operator.tangent, NewtonTangent):
            operator.tangent.diffusion[:] = 0
        grid = operator.space.grid
        reaches = np.repeat(
            grid.widths[operator.whole] / (2 * _LARGEST_PECLET), grid.layers, axis=0
        )
        _add_diffusion(operator.tangent, reaches)


@kernel
def _add_diffusion(tangent: Tangent, reaches: Array) -> None:
    dimension, components, moduli = (
        reaches.shape[1],
        tangent.diffusion.shape[1],
        scratch(tangent.viscous, MODULI),
    )
    _, transport, _, count = part_starts(components)
    for packet in range(len(reaches)):
        write_moduli(tangent, packet, dimension, components, count, moduli)
        for axis in range(dimension):
            momentum = moduli[transport + (1 + components) * axis]
            present = response(moduli, components, (0, 1 + axis), (0, 1 + axis))
            lacking = max(max(momentum, 0 - momentum) * reaches[packet, axis] - present, 0)
            packed(tangent.diffusion, moduli)[packet, axis] += lacking
