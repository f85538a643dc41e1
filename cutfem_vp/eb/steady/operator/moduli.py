"""A packet's tangent written out, as the coefficients by which it acts on the splines' own jets.

They are the four parts of an averaged tangent, end to end: the triangle of the symmetric matrix on
the strain and the value, then the transport, then the diffusion.
"""

from cutfem_vp.eb.simd.dispatch import by_class
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import Lanes, Packed, packed, zero
from cutfem_vp.eb.steady.operator.tangent import (
    AveragedTangent,
    NewtonTangent,
    Tangent,
    wall_packet,
)
from cutfem_vp.eb.steady.operator.tensors import strain_index, strain_size, triangle_index

MODULI = 60
"""How many there are with three components."""
PARTS = (6, 15, 21, 23), (21, 45, 57, 60)
"""With two components and with three: where the value's rows, the transport and the diffusion
begin, and where the last ends."""


@lane_helper
def part_starts(components: int) -> tuple[int, int, int, int]:
    return PARTS[1] if components == 3 else PARTS[0]


@lane_helper
def _write_viscous(state: Packed, components: int, moduli: Packed) -> None:
    for m in range(strain_size(components)):
        relief = state[1] * state[2 + m]
        for n in range(m + 1):
            moduli[triangle_index(m, n)] = 0 - relief * state[2 + n]
        moduli[triangle_index(m, m)] += 2 * state[0] if m < components else state[0]


@lane_helper
def _along_slope(
    weight: Packed, dimension: int, components: int, moduli: Packed, row: int, i: int
) -> Lanes:
    """A row of the matrix times the strain of w e_i, which is dw/dx_j in its entry (i, j)."""
    product = zero(moduli)
    for j in range(dimension):
        product += moduli[triangle_index(row, strain_index(i, j, components))] * weight[1 + j]
    if components > dimension and i != 1:  # the hoop strains
        product += (1 - i) * moduli[triangle_index(row, strain_index(2 - i, 2, 3))] * weight[3]
    return product


@lane_helper
def _weigh_matrix(weight: Packed, dimension: int, components: int, moduli: Packed) -> None:
    size = strain_size(components)
    for i in range(components):
        for m in range(size):
            moduli[triangle_index(size + i, m)] = _along_slope(
                weight, dimension, components, moduli, m, i
            )
        for j in range(i + 1):
            entry = _along_slope(weight, dimension, components, moduli, size + i, j)
            moduli[triangle_index(size + i, size + j)] = entry
        for m in range(size):
            moduli[triangle_index(size + i, m)] *= weight[0]
    for entry in range(triangle_index(size, 0)):
        moduli[entry] *= weight[0] * weight[0]


@lane_helper
def _weigh_transport(weight: Packed, dimension: int, components: int, moduli: Packed) -> None:
    """w u . grad(w c) = w^2 u . grad c + w (u . grad w) c, and swirl turns the components."""
    _, transport, diffusion, _ = part_starts(components)
    across, turning, width = zero(moduli), zero(moduli), 1 + components
    for j in range(dimension):
        across += moduli[transport + width * j] * weight[1 + j]
    if components > dimension:
        turning = weight[0] * weight[3] * moduli[transport + 2 * width]
    for entry in range(transport, diffusion):
        moduli[entry] *= weight[0] * weight[0]
    for i in range(components):
        moduli[transport + width * i + 1 + i] += weight[0] * across
    if components > dimension:
        moduli[transport + 3] -= turning
        moduli[transport + 2 * width + 1] += turning


def _write_exact(
    tangent: NewtonTangent, packet: int, dimension: int, components: int, moduli: Packed
) -> None:
    _write_viscous(packed(tangent.viscous, moduli)[packet], components, moduli)
    wall = wall_packet(tangent, packet)
    if wall >= 0:
        _weigh_matrix(packed(tangent.walls, moduli)[wall], dimension, components, moduli)
        if len(tangent.transport):
            _weigh_transport(packed(tangent.walls, moduli)[wall], dimension, components, moduli)


def _write_averaged(
    tangent: AveragedTangent, packet: int, dimension: int, components: int, moduli: Packed
) -> None:
    (values, transport, _, _), wall = part_starts(components), wall_packet(tangent, packet)
    for entry in range(values):
        moduli[entry] = packed(tangent.viscous, moduli)[packet, entry]
    for entry in range(values, transport if wall >= 0 else 0):
        moduli[entry] = packed(tangent.walls, moduli)[wall, entry - values]


_write_matrix = by_class({NewtonTangent: _write_exact, AveragedTangent: _write_averaged})


@lane_helper
def write_moduli(
    tangent: Tangent, packet: int, dimension: int, components: int, count: int, moduli: Packed
) -> None:
    """Fill the first `count` moduli, which must take in all that the packet has."""
    values, transport, diffusion, _ = part_starts(components)
    for entry in range(values, count):
        moduli[entry] = 0
    if len(tangent.transport):
        flow = packed(tangent.transport, moduli)[packet, 0]
        for entry in range(diffusion - transport):
            moduli[transport + entry] = flow[entry]
    if packet < len(tangent.diffusion):
        for axis in range(dimension):
            moduli[diffusion + axis] = packed(tangent.diffusion, moduli)[packet, axis]
    _write_matrix(tangent, packet, dimension, components, moduli)


@lane_helper
def count_moduli(tangent: Tangent, packet: int, components: int) -> int:
    """How many of a packet's moduli can differ from zero. They come first."""
    values, transport, _, end = part_starts(components)
    return (
        end
        if len(tangent.transport)
        else transport
        if wall_packet(tangent, packet) >= 0
        else values
    )


@lane_helper
def response(
    moduli: Packed, components: int, test: tuple[int, int], trial: tuple[int, int]
) -> Lanes:
    """The flux at the index `test` that a unit jet at `trial` causes. It reads all the moduli."""
    (i, k), (j, n), size = test, trial, strain_size(components)
    _, transport, diffusion, _ = part_starts(components)
    row = strain_index(i, k - 1, components) if k else size + i
    column = strain_index(j, n - 1, components) if n else size + j
    entry, width = moduli[triangle_index(row, column)], 1 + components
    if k == 0 and n == 0:
        entry += moduli[transport + width * i + 1 + j]
    elif i == j and k == 0:
        entry += moduli[transport + width * (n - 1)]
    elif i == j and k == n:
        entry += moduli[diffusion + k - 1]
    return entry
