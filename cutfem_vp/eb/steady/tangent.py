"""The linearized momentum equation at a packet of points: a map from jets to fluxes.

Symmetric tensors are lists of their upper entries. A strain e = (du_i/dx_i, ..., du_i/dx_j +
du_j/dx_i, ...) and a stress then contract by a plain dot product, and the strain rate is e with
its first entries doubled.
"""

from typing import NamedTuple

from cutfem_vp.arrays import Array
from cutfem_vp.eb.kernels import lane_helper
from cutfem_vp.eb.lanes import Lanes, Packed, packed, scratch, zero


class Tangent(NamedTuple):
    """Arrays are [packet, ..., lane]. The first `plain` packets are clear of the walls' collars.

    On the finest grid, `compact` holds (eta, a, n) for every packet, and the stress responds to a
    strain rate with eta (I - (a n^T + n a^T) / 2). `weights` holds the wall weight's jet for the
    packets that are not plain, and `transport` the jet of density x velocity, if there is inertia.

    A coarser grid is `averaged`. There `compact` holds the upper triangle of the matrix from
    strain to stress for plain packets, and `general` the whole matrix from jet to flux for others.

    `diffusion`, if it is not empty, is added along each axis to steady a smoother.
    """

    compact: Array
    weights: Array
    transport: Array
    general: Array
    diffusion: Array
    plain: int
    averaged: bool


@lane_helper
def strain_size(dimension: int) -> int:
    return 3 * (dimension - 1)


@lane_helper
def strain_entry(index: int, dimension: int) -> tuple[int, int]:
    """The row and column of a symmetric tensor's entry."""
    if index < dimension:
        return index, index
    return (0, index - dimension + 1) if index < 5 else (1, 2)


@lane_helper
def read_strain(jet: Packed, dimension: int, strain: Packed) -> None:
    for m in range(strain_size(dimension)):
        i, j = strain_entry(m, dimension)
        strain[m] = jet[i, 1 + j] if i == j else jet[i, 1 + j] + jet[j, 1 + i]


@lane_helper
def write_stress(stress: Packed, dimension: int, flux: Packed) -> None:
    for m in range(strain_size(dimension)):
        i, j = strain_entry(m, dimension)
        flux[i, 1 + j] = flux[j, 1 + i] = stress[m]


@lane_helper
def weigh(weight: Packed, dimension: int, jet: Packed) -> None:
    """From the jet of c to that of w c."""
    for i in range(dimension):
        for j in range(1, 1 + dimension):
            jet[i, j] = weight[0] * jet[i, j] + weight[j] * jet[i, 0]
        jet[i, 0] *= weight[0]


@lane_helper
def weigh_flux(weight: Packed, dimension: int, flux: Packed) -> None:
    """The transpose of `weigh`."""
    for i in range(dimension):
        flux[i, 0] *= weight[0]
        for j in range(1, 1 + dimension):
            flux[i, 0] += weight[j] * flux[i, j]
            flux[i, j] *= weight[0]


@lane_helper
def advect(carrier: Packed, carried: Packed, i: int, dimension: int) -> Lanes:
    """Component i of (carrier . grad) carried."""
    rate = zero(carried)
    for j in range(dimension):
        rate += carrier[j, 0] * carried[i, 1 + j]
    return rate


@lane_helper
def _compact_stress(state: Packed, dimension: int, strain: Packed, stress: Packed) -> None:
    size = strain_size(dimension)
    along_a, along_n = zero(strain), zero(strain)
    for m in range(size):
        along_a += state[1 + m] * strain[m]
        along_n += state[1 + size + m] * strain[m]
    eta = state[0]
    along_a, along_n = 0.5 * eta * along_a, 0.5 * eta * along_n
    for m in range(size):
        isotropic = (2 * eta if m < dimension else eta) * strain[m]
        stress[m] = isotropic - state[1 + m] * along_n - state[1 + size + m] * along_a


@lane_helper
def triangle_index(m: int, n: int) -> int:
    return max(m, n) * (max(m, n) + 1) // 2 + min(m, n)


@lane_helper
def _averaged_stress(matrix: Packed, dimension: int, strain: Packed, stress: Packed) -> None:
    for m in range(strain_size(dimension)):
        stress[m] = 0
        for n in range(strain_size(dimension)):
            stress[m] += matrix[triangle_index(m, n)] * strain[n]


@lane_helper
def respond_to_velocity(tangent: Tangent, packet: int, dimension: int, jet: Packed) -> None:
    """Replace a velocity's jet by the change of stress, and of acceleration, that it causes."""
    strain, stress, acceleration = scratch(jet, 6), scratch(jet, 6), scratch(jet, 3)
    read_strain(jet, dimension, strain)
    if tangent.averaged:
        _averaged_stress(packed(tangent.compact, jet)[packet], dimension, strain, stress)
    else:
        _compact_stress(packed(tangent.compact, jet)[packet], dimension, strain, stress)
    for i in range(dimension):
        acceleration[i] = 0
        if len(tangent.transport):
            flow = packed(tangent.transport, jet)[packet]
            acceleration[i] = advect(flow, jet, i, dimension) + advect(jet, flow, i, dimension)
    for i in range(dimension):
        jet[i, 0] = acceleration[i]
    write_stress(stress, dimension, jet)


@lane_helper
def _respond_in_general(matrix: Packed, dimension: int, jet: Packed) -> None:
    flux, width = scratch(jet, 12), 1 + dimension
    size = dimension * width
    for row in range(size):
        flux[row] = 0
    for column in range(size):
        entry = jet[column // width, column % width]
        for row in range(size):
            flux[row] += matrix[size * column + row] * entry
    for row in range(size):
        jet[row // width, row % width] = flux[row]


@lane_helper
def _respond_undiffused(tangent: Tangent, packet: int, dimension: int, jet: Packed) -> None:
    wall = packet - tangent.plain
    if wall >= 0 and tangent.averaged:
        _respond_in_general(packed(tangent.general, jet)[wall], dimension, jet)
        return
    if wall >= 0:
        weigh(packed(tangent.weights, jet)[wall], dimension, jet)
    respond_to_velocity(tangent, packet, dimension, jet)
    if wall >= 0:
        weigh_flux(packed(tangent.weights, jet)[wall], dimension, jet)


@lane_helper
def respond(tangent: Tangent, packet: int, dimension: int, jet: Packed) -> None:
    """Replace a spline field's jet by the flux that it causes."""
    diffuses, added = packet < len(tangent.diffusion), scratch(jet, (3, 3))
    if diffuses:
        for i in range(dimension):
            for j in range(dimension):
                added[i, j] = packed(tangent.diffusion, jet)[packet, j] * jet[i, 1 + j]
    _respond_undiffused(tangent, packet, dimension, jet)
    if diffuses:
        for i in range(dimension):
            for j in range(dimension):
                jet[i, 1 + j] += added[i, j]


@lane_helper
def needs_values(tangent: Tangent, packet: int) -> bool:
    return packet >= tangent.plain or len(tangent.transport) > 0


@lane_helper
def respond_to_unit(
    tangent: Tangent, packet: int, dimension: int, i: int, j: int, flux: Packed
) -> None:
    """The flux caused by the jet that is 1 at [i, j] and otherwise 0."""
    for row in range(dimension):
        for column in range(1 + dimension):
            flux[row, column] = 0
    flux[i, j] = 1
    respond(tangent, packet, dimension, flux)
