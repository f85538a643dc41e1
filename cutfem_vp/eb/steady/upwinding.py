"""Diffusion added to the multigrid's operators where convection would defeat their smoother.

It belongs to the preconditioner alone: the equations that are solved have none.
"""

from copy import copy

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.alignment import aligned_zeros
from cutfem_vp.eb.simd.kernels import kernel
from cutfem_vp.eb.simd.lanes import LANES, packed, scratch
from cutfem_vp.eb.steady.moduli import MODULI, part_starts, response, write_moduli
from cutfem_vp.eb.steady.operators import Operator
from cutfem_vp.eb.steady.tangent import Tangent

_LARGEST_PECLET = 1.5
"""Density x speed x cell width / viscosity, along each axis."""


def upwinded(operator: Operator) -> Operator:
    """A view of the operator that has room for diffusion, if it needs any."""
    if len(operator.tangent.diffusion) or not len(operator.tangent.transport):
        return operator
    dimension = operator.space.dimension
    diffusion = aligned_zeros(
        (len(operator.cells.blocks) << dimension, dimension, LANES), operator.dtype
    )
    view = copy(operator)
    view.tangent = operator.tangent._replace(diffusion=diffusion)
    return view


def update_upwinding(operator: Operator) -> None:
    """A coarse grid adds to the diffusion that it was handed down."""
    if operator.tangent.diffusion.size:
        if not operator.tangent.averaged:
            operator.tangent.diffusion[:] = 0
        reaches = [
            (line.widths / _LARGEST_PECLET).astype(operator.dtype) for line in operator.space.axes
        ]
        _fill_diffusion(operator.tangent, operator.cells.blocks, operator.space.in_lanes(reaches))


@kernel
def _fill_diffusion(tangent: Tangent, blocks: Array, reaches: Array) -> None:
    dimension, moduli = tangent.diffusion.shape[1], scratch(reaches, MODULI)
    _, transport, _, count = part_starts(dimension)
    for packet in range(len(tangent.diffusion)):
        write_moduli(tangent, packet, dimension, count, moduli)
        for axis in range(dimension):
            momentum = moduli[transport + (1 + dimension) * axis]
            reach = packed(reaches, reaches)[axis, blocks[packet >> dimension, axis]]
            present = response(moduli, dimension, (0, 1 + axis), (0, 1 + axis))
            lacking = max(max(momentum, 0 - momentum) * reach - present, 0)
            packed(tangent.diffusion, reaches)[packet, axis] += lacking
