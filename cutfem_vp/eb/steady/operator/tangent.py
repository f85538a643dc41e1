"""The linearized momentum equation at a packet of points: a map from jets to fluxes.

Its arrays are [packet, ..., lane], with the quadrature weights multiplied in. The first packets are
*plain*, clear of the collars; `walls` covers the rest. With inertia, `transport` holds the jet of
density x velocity, and a preconditioner has `diffusion` along each axis to steady its smoother.
Without, they have no packets, and `transport` has no components either. `is_transposed` is one
flag, which all the grids share.
"""

from typing import NamedTuple

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.dispatch import by_class
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import Packed, packed, scratch, zero
from cutfem_vp.eb.steady.cut.weighting import weigh, weigh_flux
from cutfem_vp.eb.steady.operator.tensors import (
    advect,
    read_strain,
    strain_size,
    triangle_index,
    write_stress,
)


class NewtonTangent(NamedTuple):
    """On the grid that is solved."""

    viscous: Array
    """(eta, kappa, v): the stress responds to a strain rate with eta I - kappa v v^T."""
    walls: Array
    """The jet of the wall weight."""
    transport: Array
    diffusion: Array
    is_transposed: Array


class AveragedTangent(NamedTuple):
    """On multigrid's coarser grids: a symmetric matrix on the splines' own strain and value."""

    viscous: Array
    """The matrix's triangle for the strain alone."""
    walls: Array
    """The rest of the triangle."""
    transport: Array
    diffusion: Array
    is_transposed: Array


type Tangent = NewtonTangent | AveragedTangent


def has_inertia(tangent: Tangent) -> bool:
    """Whether there is transport, even if this rank has no fluid."""
    return tangent.transport.shape[1] > 0


@lane_helper
def wall_packet(tangent: Tangent, packet: int) -> int:
    """A packet's place in `walls`; negative if it is plain."""
    return packet - len(tangent.viscous) + len(tangent.walls)


@lane_helper
def _accelerate(tangent: Tangent, packet: int, components: int, jet: Packed, out: Packed) -> None:
    """The force of inertia; in the transpose, without the part that `_write_flux` adds."""
    for i in range(components):
        out[i] = 0
        if len(tangent.transport):
            flow = packed(tangent.transport, jet)[packet]
            if tangent.is_transposed[0]:
                for j in range(components):
                    out[i] += flow[j, 1 + i] * jet[j, 0]
            else:
                out[i] = advect(flow, jet, i, components) + advect(jet, flow, i, components)


@lane_helper
def _write_flux(
    tangent: Tangent, packet: int, components: int, force: Packed, stress: Packed, jet: Packed
) -> None:
    """Over the jet. The transpose of (u . grad z, v) is a flux of z along u."""
    write_stress(stress, components, jet)
    for i in range(components):
        if len(tangent.transport) and tangent.is_transposed[0]:
            flow = packed(tangent.transport, jet)[packet]
            for j in range(components):
                jet[i, 1 + j] += flow[j, 0] * jet[i, 0]
        jet[i, 0] = force[i]


@lane_helper
def respond_to_velocity(tangent: NewtonTangent, packet: int, components: int, jet: Packed) -> None:
    """Replace a velocity's jet by the change of stress, and of acceleration, that it causes."""
    strain, stress, acceleration = scratch(jet, 6), scratch(jet, 6), scratch(jet, 3)
    read_strain(jet, components, strain)
    state, along = packed(tangent.viscous, jet)[packet], zero(jet)
    for m in range(strain_size(components)):
        along += state[2 + m] * strain[m]
    eta, along = state[0], state[1] * along
    for m in range(strain_size(components)):
        stress[m] = (2 * eta if m < components else eta) * strain[m] - along * state[2 + m]
    _accelerate(tangent, packet, components, jet, acceleration)
    _write_flux(tangent, packet, components, acceleration, stress, jet)


def _respond_exactly(
    tangent: NewtonTangent, packet: int, dimension: int, components: int, jet: Packed
) -> None:
    wall = wall_packet(tangent, packet)
    if wall < 0:
        respond_to_velocity(tangent, packet, components, jet)
    else:
        weight = packed(tangent.walls, jet)[wall]
        weigh(weight, dimension, components, jet)
        respond_to_velocity(tangent, packet, components, jet)
        weigh_flux(weight, dimension, components, jet)


def _respond_on_average(
    tangent: AveragedTangent, packet: int, dimension: int, components: int, jet: Packed
) -> None:
    strain, stress, force = scratch(jet, 6), scratch(jet, 6), scratch(jet, 3)
    size, matrix = strain_size(components), packed(tangent.viscous, jet)[packet]
    if components > dimension:
        jet[0, 3] = jet[1, 3] = jet[2, 3] = 0
    read_strain(jet, components, strain)
    for m in range(size):
        stress[m] = 0
        for n in range(size):
            stress[m] += matrix[triangle_index(m, n)] * strain[n]
    _accelerate(tangent, packet, components, jet, force)
    wall = wall_packet(tangent, packet)
    if wall >= 0:
        rest, skipped = packed(tangent.walls, jet)[wall], triangle_index(size, 0)
        for i in range(components):
            for m in range(size):
                entry = rest[triangle_index(size + i, m) - skipped]
                stress[m] += entry * jet[i, 0]
                force[i] += entry * strain[m]
            for j in range(components):
                force[i] += rest[triangle_index(size + i, size + j) - skipped] * jet[j, 0]
    _write_flux(tangent, packet, components, force, stress, jet)


_respond = by_class({NewtonTangent: _respond_exactly, AveragedTangent: _respond_on_average})


@lane_helper
def respond(tangent: Tangent, packet: int, dimension: int, components: int, jet: Packed) -> None:
    """Replace a spline field's jet by the flux that it causes."""
    diffuses, added = packet < len(tangent.diffusion), scratch(jet, (3, 3))
    if diffuses:
        for i in range(components):
            for j in range(dimension):
                added[i, j] = packed(tangent.diffusion, jet)[packet, j] * jet[i, 1 + j]
    _respond(tangent, packet, dimension, components, jet)
    if diffuses:
        for i in range(components):
            for j in range(dimension):
                jet[i, 1 + j] += added[i, j]
