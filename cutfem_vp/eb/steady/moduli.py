"""A packet's tangent written out, as the coefficients by which it acts on the splines' own jets.

They are the four parts of an averaged tangent, end to end: the triangle of the symmetric matrix on
the strain and the value, then the transport, then the diffusion.
"""

from numba.extending import register_jitable

from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import Lanes, Packed, packed, zero
from cutfem_vp.eb.steady.tangent import Tangent, strain_index, strain_size, triangle_index

MODULI = 60
"""How many there are in 3D."""


@register_jitable(forceinline=True)
def part_starts(dimension: int) -> tuple[int, int, int, int]:
    """Where the value's rows, the transport and the diffusion begin, and where the last ends."""
    return (21, 45, 57, 60) if dimension == 3 else (6, 15, 21, 23)


@lane_helper
def _write_viscous(state: Packed, dimension: int, moduli: Packed) -> None:
    for m in range(strain_size(dimension)):
        softening = state[1] * state[2 + m]
        for n in range(m + 1):
            moduli[triangle_index(m, n)] = 0 - softening * state[2 + n]
        moduli[triangle_index(m, m)] += 2 * state[0] if m < dimension else state[0]


@lane_helper
def _along_slope(weight: Packed, dimension: int, moduli: Packed, row: int, i: int) -> Lanes:
    """A row of the matrix times the strain of w e_i, which is dw/dx_j in its entry (i, j)."""
    product = zero(moduli)
    for j in range(dimension):
        product += moduli[triangle_index(row, strain_index(i, j, dimension))] * weight[1 + j]
    return product


@lane_helper
def _weigh_matrix(weight: Packed, dimension: int, moduli: Packed) -> None:
    size = strain_size(dimension)
    for i in range(dimension):
        for m in range(size):
            moduli[triangle_index(size + i, m)] = _along_slope(weight, dimension, moduli, m, i)
        for j in range(i + 1):
            entry = _along_slope(weight, dimension, moduli, size + i, j)
            moduli[triangle_index(size + i, size + j)] = entry
        for m in range(size):
            moduli[triangle_index(size + i, m)] *= weight[0]
    for entry in range(triangle_index(size, 0)):
        moduli[entry] *= weight[0] * weight[0]


@lane_helper
def _weigh_transport(weight: Packed, dimension: int, moduli: Packed) -> None:
    """w u . grad(w c) = w^2 u . grad c + w (u . grad w) c."""
    _, transport, diffusion, _ = part_starts(dimension)
    across, width = zero(moduli), 1 + dimension
    for j in range(dimension):
        across += moduli[transport + width * j] * weight[1 + j]
    for entry in range(transport, diffusion):
        moduli[entry] *= weight[0] * weight[0]
    for i in range(dimension):
        moduli[transport + width * i + 1 + i] += weight[0] * across


@lane_helper
def write_moduli(tangent: Tangent, packet: int, dimension: int, count: int, moduli: Packed) -> None:
    """Fill the first `count`, which must take in all that the packet has."""
    values, transport, diffusion, _ = part_starts(dimension)
    state, wall = packed(tangent.viscous, moduli)[packet], packet - tangent.plain
    for entry in range(values, count):
        moduli[entry] = 0
    if len(tangent.transport):
        flow = packed(tangent.transport, moduli)[packet, 0]
        for entry in range(diffusion - transport):
            moduli[transport + entry] = flow[entry]
    if packet < len(tangent.diffusion):
        for axis in range(dimension):
            moduli[diffusion + axis] = packed(tangent.diffusion, moduli)[packet, axis]
    if tangent.averaged:
        for entry in range(values):
            moduli[entry] = state[entry]
        for entry in range(values, transport if wall >= 0 else 0):
            moduli[entry] = packed(tangent.walls, moduli)[wall, entry - values]
        return
    _write_viscous(state, dimension, moduli)
    if wall >= 0:
        _weigh_matrix(packed(tangent.walls, moduli)[wall], dimension, moduli)
        if len(tangent.transport):
            _weigh_transport(packed(tangent.walls, moduli)[wall], dimension, moduli)


@lane_helper
def count_moduli(tangent: Tangent, packet: int, dimension: int) -> int:
    """Those after so many are zero."""
    values, transport, _, end = part_starts(dimension)
    return end if len(tangent.transport) else transport if packet >= tangent.plain else values


@lane_helper
def response(
    moduli: Packed, dimension: int, test: tuple[int, int], trial: tuple[int, int]
) -> Lanes:
    """The flux at the index `test` that a unit jet at `trial` causes. It reads all the moduli."""
    (i, k), (j, n), size = test, trial, strain_size(dimension)
    _, transport, diffusion, _ = part_starts(dimension)
    row = strain_index(i, k - 1, dimension) if k else size + i
    column = strain_index(j, n - 1, dimension) if n else size + j
    entry, width = moduli[triangle_index(row, column)], 1 + dimension
    if k == 0 and n == 0:
        entry += moduli[transport + width * i + 1 + j]
    elif i == j and k == 0:
        entry += moduli[transport + width * (n - 1)]
    elif i == j and k == n:
        entry += moduli[diffusion + k - 1]
    return entry
