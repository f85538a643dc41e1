"""Weighted splines (Kantorovich; Hoellig): u = w c + sum of phi_b V_b.

Here c is a spline field, and V_b is body b's rigid motion. On a wall, w is 0 and that body's phi is
1, so no-slip is exact. Beyond a *collar* around the walls w is 1. Everywhere w + sum of phi_b = 1,
so a common rigid motion is represented exactly.

A weight's jet has an entry for each component. In a plane, the last is the weight over the radius
in a meridian, where the components turn with the angle, and zero in a cross-section.
"""

from typing import NamedTuple

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.kernels import kernel, lane_helper
from cutfem_vp.eb.simd.lanes import LANES, Packed, packed, scratch, total
from cutfem_vp.eb.simd.threads import share_of, spread, threads_for
from cutfem_vp.eb.steady.problem.scaled import Problem


class Blend(NamedTuple):
    """The jets of w in some packets, and of phi for each *pair* of a packet and a body near it.

    The last pairs may have no `shares`. Each of those is alone in its packet, and has phi = 1 - w.
    """

    weights: Array
    packets: Array
    bodies: Array
    shares: Array
    arms: Array


def blend(problem: Problem, positions: Array, real: Array, near: Array) -> Blend:
    """At positions [packet, axis, lane], in the lanes that are `real`. `near` is [packet, body].

    With w_b = 1 - (1 - distance / collar)^3 and the odds o_b = (1 - w_b) / w_b, the weights are
    w = 1 / (1 + sum of o_b) and phi_b = w o_b. Across a narrow gap that makes w parabolic and phi
    linear, as the flow there is.
    """
    dimension, pairs = problem.dimension, []
    sticking = np.flatnonzero(near.any(axis=0) & problem.sticks)
    for body, wall in [(each, image) for each in sticking for image in problem.images[each]]:
        packets = np.flatnonzero(near[:, body])
        points, wanted = positions[packets].mT, real[packets]
        jets = np.zeros((len(packets), LANES, 1 + dimension))
        jets[..., 0] = np.inf
        jets[wanted] = np.column_stack(problem.distance_and_gradient(wall, points[wanted]))
        kept = (jets[..., 0] < problem.collars[body]).any(axis=1)
        arms = problem.arms(wall, points[kept].reshape(-1, dimension)).reshape(-1, LANES, dimension)
        pairs.append(
            (
                packets[kept],
                np.full(kept.sum(), body),
                jets[kept].mT / problem.collars[body],
                arms.mT,
            )
        )
    none = np.zeros(0, int), np.zeros(0, int), np.zeros((0, 1 + dimension, LANES)), positions[:0]
    packets, bodies, distances, arms = (
        np.ascontiguousarray(np.concatenate(each)) for each in zip(none, *pairs, strict=True)
    )
    weights, shares = (
        np.zeros((len(each), 1 + problem.components, LANES)) for each in (positions, packets)
    )
    _fill_weights(packets, distances, weights, shares)
    if problem.frame.is_round:
        curvature = 1 / positions[:, 0].clip(1e-12)
        weights[:, 3], shares[:, 3] = curvature * weights[:, 0], curvature[packets] * shares[:, 0]
    return Blend(weights, packets, bodies, shares, arms)


def weight_slope(depths: Array) -> Array:
    """Of a body's w_b, to the distance over the collar."""
    return 3 * (1 - depths).clip(0) ** 2


def compacted(blended: Blend, rounded: Array) -> Blend:
    """A blend in 3D with `rounded` weights, and only the shares that those do not imply.

    Its weights and shares still sum to one, so a rigid motion stays exact.
    """
    weights, packets, bodies, shares, arms = blended
    counts = np.bincount(packets)[packets]
    order, shared = np.argsort(counts == 1, kind="stable"), np.flatnonzero(counts > 1)
    excess = (rounded[packets[shared]] - weights[packets[shared]]) / counts[shared, None, None]
    return Blend(rounded, packets[order], bodies[order], shares[shared] - excess, arms[order])


@lane_helper
def _read_share(blended: Blend, pair: int, like: Array, share: Packed) -> None:
    for j in range(blended.weights.shape[1]):
        if pair < len(blended.shares):
            share[j] = packed(blended.shares, like)[pair, j]
        else:
            share[j] = (j == 0) * 1.0 - packed(blended.weights, like)[blended.packets[pair], j]


@kernel
def _fill_weights(packets: Array, distances: Array, weights: Array, shares: Array) -> None:
    """`distances` are the jets of each pair's distance over its collar."""
    width, w, phi = distances.shape[1], packed(weights, weights), packed(shares, shares)
    for pair in range(len(packets)):
        distance, odds = packed(distances, distances)[pair], phi[pair]
        rest = 1 - min(max(distance[0], 1e-10), 1)
        ratio = rest / (1 - rest * rest * rest)
        odds[0] = ratio * rest * rest
        for j in range(1, width):
            odds[j] = -3 * ratio * ratio * distance[j]
        for j in range(width):
            w[packets[pair], j] += odds[j]
    for packet in range(len(weights)):
        w[packet, 0] = weight = 1 / (1 + w[packet, 0])
        for j in range(1, width):
            w[packet, j] *= 0 - weight * weight
    for pair in range(len(packets)):
        odds, jet = phi[pair], w[packets[pair]]
        for j in range(1, width):
            odds[j] = jet[0] * odds[j] + jet[j] * odds[0]
        odds[0] *= jet[0]


@lane_helper
def weigh(weight: Packed, dimension: int, components: int, jet: Packed) -> None:
    """From the jet of c to that of w c."""
    if components > dimension:
        jet[0, 3], jet[1, 3], jet[2, 3] = 0 - weight[3] * jet[2, 0], 0, weight[3] * jet[0, 0]
    for i in range(components):
        for j in range(1, 1 + dimension):
            jet[i, j] = weight[0] * jet[i, j] + weight[j] * jet[i, 0]
        jet[i, 0] *= weight[0]


@lane_helper
def weigh_flux(weight: Packed, dimension: int, components: int, flux: Packed) -> None:
    """The transpose of `weigh`."""
    for i in range(components):
        flux[i, 0] *= weight[0]
        for j in range(1, 1 + dimension):
            flux[i, 0] += weight[j] * flux[i, j]
            flux[i, j] *= weight[0]
    if components > dimension:
        flux[0, 0] += weight[3] * flux[2, 3]
        flux[2, 0] -= weight[3] * flux[0, 3]


def to_velocity(blended: Blend, rigid: Array, jets: Array) -> None:
    """Turn jets of c into those of u. `rigid` is V as [body, component, 1 + axis]."""
    _weigh_all(threads_for(jets.size), blended.weights, blended.arms.shape[1], jets, False)
    if rigid.any():
        _add_rigid(blended, rigid, jets)


def from_velocity(blended: Blend, fluxes: Array, rigid: Array) -> None:
    """The transpose of `to_velocity`. It adds to `rigid`."""
    threads = threads_for(fluxes.size)
    sums = np.zeros((threads, *rigid.shape))
    _test_rigid(threads, blended, fluxes, sums)
    rigid += sums.sum(axis=0)
    _weigh_all(threads, blended.weights, blended.arms.shape[1], fluxes, True)


@spread
def _weigh_all(
    piece: int, pieces: int, weights: Array, dimension: int, jets: Array, transposed: bool
) -> None:
    for packet in range(*share_of(len(jets), piece, pieces)):
        weight, jet = packed(weights, jets)[packet], packed(jets, jets)[packet]
        if transposed:
            weigh_flux(weight, dimension, jets.shape[1], jet)
        else:
            weigh(weight, dimension, jets.shape[1], jet)


@kernel
def _add_rigid(blended: Blend, rigid: Array, jets: Array) -> None:
    dimension, components, jet = blended.arms.shape[1], jets.shape[1], scratch(jets, (3, 4))
    share = scratch(jets, 4)
    for pair in range(len(blended.packets)):
        _read_share(blended, pair, jets, share)
        body, arms = blended.bodies[pair], packed(blended.arms, jets)[pair]
        for i in range(components):
            jet[i, 0] = rigid[body, i, 0]
            for j in range(dimension):
                jet[i, 0] += rigid[body, i, 1 + j] * arms[j]
                jet[i, 1 + j] = rigid[body, i, 1 + j]
        weigh(share, dimension, components, jet)
        for i in range(components):
            for j in range(1 + components):
                packed(jets, jets)[blended.packets[pair], i, j] += jet[i, j]


@spread
def _test_rigid(piece: int, pieces: int, blended: Blend, fluxes: Array, sums: Array) -> None:
    dimension, components, flux = blended.arms.shape[1], fluxes.shape[1], scratch(fluxes, (3, 4))
    share = scratch(fluxes, 4)
    for pair in range(*share_of(len(blended.packets), piece, pieces)):
        _read_share(blended, pair, fluxes, share)
        body, arms = blended.bodies[pair], packed(blended.arms, fluxes)[pair]
        for i in range(components):
            for j in range(1 + components):
                flux[i, j] = packed(fluxes, fluxes)[blended.packets[pair], i, j]
        weigh_flux(share, dimension, components, flux)
        for i in range(components):
            sums[piece, body, i, 0] += total(flux[i, 0])
            for j in range(dimension):
                sums[piece, body, i, 1 + j] += total(flux[i, 0] * arms[j] + flux[i, 1 + j])
