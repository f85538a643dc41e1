"""The linearized momentum equation at a packet of points: a map from jets to fluxes.

Symmetric tensors are lists of their upper entries. A strain e = (du_i/dx_i, ..., du_i/dx_j +
du_j/dx_i, ...) and a stress then contract by a plain dot product, and the strain rate is e with
its first entries doubled.
"""

from typing import NamedTuple

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import Lanes, Packed, packed, scratch, zero


class Tangent(NamedTuple):
    """Arrays are [packet, ..., lane]. The first `plain` packets are clear of the walls' collars.

    On the finest grid, `viscous` holds (eta, kappa, v), and the stress responds to a strain rate
    with eta I - kappa v v^T. `walls` holds the wall weight's jet, for packets that are not plain.

    A coarser grid is `averaged`, and has the weight multiplied in. There a symmetric matrix acts on
    the strain and the value: `viscous` is its triangle for the strain alone, and `walls` the rest.

    With inertia, `transport` holds the jet of density x velocity, and a preconditioner has
    `diffusion` along each axis to steady its smoother. Without, they have no packets, and
    `transport` has no components either.
    """

    viscous: Array
    walls: Array
    transport: Array
    diffusion: Array
    plain: int
    averaged: bool


def has_inertia(tangent: Tangent) -> bool:
    """It holds on a rank with no fluid, too."""
    return tangent.transport.shape[1] > 0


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
def strain_index(i: int, j: int, dimension: int) -> int:
    """The inverse of `strain_entry`."""
    return i if i == j else dimension + i + j - 1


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
def triangle_index(m: int, n: int) -> int:
    return max(m, n) * (max(m, n) + 1) // 2 + min(m, n)


@lane_helper
def _accelerate(tangent: Tangent, packet: int, dimension: int, jet: Packed, out: Packed) -> None:
    for i in range(dimension):
        out[i] = 0
        if len(tangent.transport):
            flow = packed(tangent.transport, jet)[packet]
            out[i] = advect(flow, jet, i, dimension) + advect(jet, flow, i, dimension)


@lane_helper
def respond_to_velocity(tangent: Tangent, packet: int, dimension: int, jet: Packed) -> None:
    """Replace a velocity's jet by the change of stress, and of acceleration, that it causes."""
    strain, stress, acceleration = scratch(jet, 6), scratch(jet, 6), scratch(jet, 3)
    read_strain(jet, dimension, strain)
    state, along = packed(tangent.viscous, jet)[packet], zero(jet)
    for m in range(strain_size(dimension)):
        along += state[2 + m] * strain[m]
    eta, along = state[0], state[1] * along
    for m in range(strain_size(dimension)):
        stress[m] = (2 * eta if m < dimension else eta) * strain[m] - along * state[2 + m]
    _accelerate(tangent, packet, dimension, jet, acceleration)
    for i in range(dimension):
        jet[i, 0] = acceleration[i]
    write_stress(stress, dimension, jet)


@lane_helper
def _respond_on_average(tangent: Tangent, packet: int, dimension: int, jet: Packed) -> None:
    strain, stress, force = scratch(jet, 6), scratch(jet, 6), scratch(jet, 3)
    size, matrix = strain_size(dimension), packed(tangent.viscous, jet)[packet]
    read_strain(jet, dimension, strain)
    for m in range(size):
        stress[m] = 0
        for n in range(size):
            stress[m] += matrix[triangle_index(m, n)] * strain[n]
    _accelerate(tangent, packet, dimension, jet, force)
    if packet >= tangent.plain:
        rest, skipped = packed(tangent.walls, jet)[packet - tangent.plain], triangle_index(size, 0)
        for i in range(dimension):
            for m in range(size):
                entry = rest[triangle_index(size + i, m) - skipped]
                stress[m] += entry * jet[i, 0]
                force[i] += entry * strain[m]
            for j in range(dimension):
                force[i] += rest[triangle_index(size + i, size + j) - skipped] * jet[j, 0]
    for i in range(dimension):
        jet[i, 0] = force[i]
    write_stress(stress, dimension, jet)


@lane_helper
def respond(tangent: Tangent, packet: int, dimension: int, jet: Packed) -> None:
    """Replace a spline field's jet by the flux that it causes."""
    diffuses, added = packet < len(tangent.diffusion), scratch(jet, (3, 3))
    if diffuses:
        for i in range(dimension):
            for j in range(dimension):
                added[i, j] = packed(tangent.diffusion, jet)[packet, j] * jet[i, 1 + j]
    if tangent.averaged:
        _respond_on_average(tangent, packet, dimension, jet)
    elif packet < tangent.plain:
        respond_to_velocity(tangent, packet, dimension, jet)
    else:
        weight = packed(tangent.walls, jet)[packet - tangent.plain]
        weigh(weight, dimension, jet)
        respond_to_velocity(tangent, packet, dimension, jet)
        weigh_flux(weight, dimension, jet)
    if diffuses:
        for i in range(dimension):
            for j in range(dimension):
                jet[i, 1 + j] += added[i, j]


@lane_helper
def needs_values(tangent: Tangent, packet: int) -> bool:
    return packet >= tangent.plain or len(tangent.transport) > 0
