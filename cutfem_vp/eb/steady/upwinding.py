"""Diffusion added to the multigrid's operators where convection would defeat their smoother.

It belongs to the preconditioner alone: the equations that are solved have none.
"""

from copy import copy

from cutfem_vp.arrays import Array
from cutfem_vp.eb.kernels import kernel
from cutfem_vp.eb.lanes import LANES, packed, scratch
from cutfem_vp.eb.steady.memory import aligned_zeros
from cutfem_vp.eb.steady.operators import Operator
from cutfem_vp.eb.steady.tangent import Tangent, respond_to_unit

_LARGEST_PECLET = 1.5
"""Density x speed x cell width / viscosity, along each axis."""


def upwinded(operator: Operator) -> Operator:
    """A view of the operator with room for the added diffusion."""
    dimension = operator.space.dimension
    diffusion = aligned_zeros(
        (len(operator.cells.blocks) << dimension, dimension, LANES), operator.dtype
    )
    view = copy(operator)
    view.tangent = operator.tangent._replace(diffusion=diffusion)
    return view


def update_upwinding(operator: Operator) -> None:
    if operator.tangent.diffusion.size:
        reaches = [
            (line.widths / _LARGEST_PECLET).astype(operator.dtype) for line in operator.space.axes
        ]
        _fill_diffusion(operator.tangent, operator.cells.blocks, operator.space.in_lanes(reaches))


@kernel
def _fill_diffusion(tangent: Tangent, blocks: Array, reaches: Array) -> None:
    dimension = tangent.diffusion.shape[1]
    of_value, of_slope = scratch(reaches, (3, 4)), scratch(reaches, (3, 4))
    for packet in range(len(tangent.diffusion)):
        diffusion = packed(tangent.diffusion, reaches)[packet]
        respond_to_unit(tangent, packet, dimension, 0, 0, of_value)
        for axis in range(dimension):
            diffusion[axis] = 0
            respond_to_unit(tangent, packet, dimension, 0, 1 + axis, of_slope)
            convection = of_slope[0, 0] - of_value[0, 1 + axis]  # the part that is not symmetric
            reach = packed(reaches, reaches)[axis, blocks[packet >> dimension, axis]]
            diffusion[axis] = max(
                max(convection, 0 - convection) * reach - of_slope[0, 1 + axis], 0
            )
