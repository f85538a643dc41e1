"""The stress at a point, as an unknown of its own: the primal-dual Newton method.

The idea is Chan, Golub and Mulet's. With R = 1 / viscosity, the law is R(|rate|) stress = rate.
Linearizing *that* gives the tangent

    viscosity x (I - a n^T),    n = rate / |rate|,    a = R' stress.

Its symmetric part is softened along v, the bisector of a and n. It is also stiffened across v, but
only to second order in their angle, and that is left out:

    viscosity x (I - lambda v v^T),    lambda = (|a| + a . n) / 2.

The stress comes from the last linear model, so it knows where the fluid yields long before the
strain rate does, and full steps converge from rest. At the solution it is the law's own stress, and
the tangent is the exact one.
"""

from typing import NamedTuple

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import total as over_ranks
from cutfem_vp.eb.simd.alignment import aligned_empty, aligned_zeros
from cutfem_vp.eb.simd.kernels import lane_helper, thread_count
from cutfem_vp.eb.simd.lanes import LANES, Lanes, Packed, packed, root, scratch, total, zero
from cutfem_vp.eb.simd.threads import share_of, spread
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.cut.laws import cap_stress, laws, viscosities
from cutfem_vp.eb.steady.cut.slipping import LayerBatch
from cutfem_vp.eb.steady.forms.term import Stage, Term
from cutfem_vp.eb.steady.forms.vectors import Sums, Unknowns
from cutfem_vp.eb.steady.operator.tangent import NewtonTangent
from cutfem_vp.eb.steady.operator.tensors import contract, read_rate, strain_size, write_stress
from cutfem_vp.eb.steady.problem.frame import Side
from cutfem_vp.eb.steady.problem.motions import Motions


class Norms(NamedTuple):
    """Over the fluid and its friction: two L2 norms, and the integral of stress x rate."""

    stress: float
    strain_rate: float
    dissipation: float


class Stress(Term):
    """(stress(u), grad v), and the same of the friction on walls that slip."""

    def __init__(self, cutting: Cutting, motions: Motions, tangent: NewtonTangent) -> None:
        self._cutting, self._motions, self._viscous = cutting, motions, tangent.viscous
        (count, entries, _), dtype = tangent.viscous.shape, tangent.viscous.dtype
        self._variable = aligned_zeros((count, entries - 2, LANES), dtype)
        """While it is zero, the tangent is the viscosity alone."""
        self._along = aligned_zeros((count, LANES), dtype)
        self.holds_tangent = False
        """If so, residuals leave the tangent as it is, and with it a factorization's use."""
        self.norms = Norms(0.0, 0.0, 0.0)
        self.friction: dict[Side, Array] = {}
        """This rank's part of the force on each face that slips."""

    def add_residual(self, state: Unknowns, stage: Stage, out: Sums) -> None:
        rigid, sums = self._motions.velocities(state.motions), np.zeros((thread_count.get(), 3))
        cutting, dtype, self.friction = self._cutting, self._viscous.dtype, {}
        margin = 8 * float(np.finfo(dtype).eps)
        for batch, law, yield_stress in laws(cutting, cutting.problem, stage.softening):
            jets, here = batch.strain_jets(state.field, rigid), batch.packets
            model, variable = (self._viscous[here], self._along[here]), self._variable[here]
            if stage.predicts:
                _predict(batch.threads, jets, batch.volumes, *model, variable)
            if self.holds_tangent:
                model = aligned_empty(model[0].shape, dtype), aligned_empty(model[1].shape, dtype)
            values = rates, viscosity, _ = aligned_empty((3, *batch.volumes.shape))
            _strain_rates(batch.threads, jets, rates)
            viscosities(law, rates, values[1:])
            if np.ndim(yield_stress):
                cap_stress(variable, np.maximum(viscosity * rates, yield_stress))
            limits = float(np.max(yield_stress)), margin
            _linearize(batch.threads, jets, variable, values, batch.volumes, limits, *model, sums)
            if isinstance(batch, LayerBatch) and batch.side is not None:
                force = batch.along_normals(jets).sum(axis=(0, 2))
                self.friction[batch.side] = self.friction.get(batch.side, 0.0) + force
            batch.integrate_velocity(jets, out.field, out.rigid)
        stress, rate, dissipation = over_ranks(cutting.space.comm, sums.sum(axis=0))
        self.norms = Norms(np.sqrt(stress), np.sqrt(rate), dissipation)

    def resultant(self, state: Unknowns) -> Array:
        mine = sum(self.friction.values(), np.zeros(len(state.field)))
        return -over_ranks(self._cutting.space.comm, mine)


@lane_helper
def _linearize_law(
    rate: Packed,
    stress: Packed,
    law: tuple[Lanes, Lanes, Lanes],
    limits: tuple[float, ...],
    components: int,
    v: Packed,
) -> Lanes:
    """Fill in v, and return viscosity x lambda. `law` is |rate|, the viscosity and its slope."""
    (magnitude, eta, slope), (yield_stress, margin) = law, limits
    thinning = 0 - slope / eta
    predicted = root(contract(stress, stress, components)) + 1e-100
    length = thinning / eta * min(predicted, max(eta * magnitude, yield_stress))
    # The tangent is positive while |a| < 1. The exact one has |a| = thinning x magnitude.
    length = min(length, min(0.5 + 0.5 * thinning * magnitude, 1 - margin))
    # A thickening fluid is well served by its exact tangent.
    of_stress, of_rate = (length > 0) / predicted, 1 / (magnitude + 1e-100)
    for m in range(strain_size(components)):
        v[m] = of_stress * stress[m] + of_rate * rate[m]
    square = contract(v, v, components)
    inverse = 1 / (root(square) + 1e-100)
    for m in range(strain_size(components)):
        v[m] *= inverse
    return eta * (0.25 * square * max(length, 0) + min(thinning, 0) * magnitude)


@lane_helper
def _predict_stress(
    rate: Packed, eta: Lanes, kappa: Lanes, v: Packed, along: Lanes, components: int, stress: Packed
) -> None:
    """The linear model's stress at a new rate. `along` is v : rate where it was linearized."""
    relief = kappa * (contract(v, rate, components) - along)
    for m in range(strain_size(components)):
        stress[m] = eta * rate[m] - relief * v[m]


@spread
def _strain_rates(piece: int, pieces: int, jets: Array, out: Array) -> None:
    components, rate = jets.shape[1], scratch(jets, 6)
    for packet in range(*share_of(len(jets), piece, pieces)):
        read_rate(packed(jets, jets)[packet], components, rate)
        packed(out, jets)[packet] = root(contract(rate, rate, components))


@spread
def _linearize(
    piece: int,
    pieces: int,
    jets: Array,
    stresses: Array,
    values: Array,
    volumes: Array,
    limits: tuple[float, float],
    viscous: Array,
    along: Array,
    sums: Array,
) -> None:
    """Write the tangent, replace the jets by their fluxes, and add to the `sums` of `Norms`."""
    components, rate, v, law = (
        jets.shape[1],
        scratch(jets, 6),
        scratch(jets, 6),
        packed(values, jets),
    )
    stress_square, rate_square, dissipation = zero(jets), zero(jets), zero(jets)
    for packet in range(*share_of(len(jets), piece, pieces)):
        jet, volume = packed(jets, jets)[packet], packed(volumes, jets)[packet]
        magnitude, eta, model = law[0, packet], law[1, packet], packed(viscous, jets)[packet]
        read_rate(jet, components, rate)
        here, stress = (magnitude, eta, law[2, packet]), packed(stresses, jets)[packet]
        model[0], model[1] = (
            volume * eta,
            volume * _linearize_law(rate, stress, here, limits, components, v),
        )
        for m in range(strain_size(components)):
            model[2 + m] = v[m]
        packed(along, jets)[packet] = contract(v, rate, components)
        for m in range(strain_size(components)):
            rate[m] *= volume * eta
        for i in range(components):
            jet[i, 0] = 0
        write_stress(rate, components, jet)
        square = volume * magnitude * magnitude
        stress_square, rate_square = stress_square + eta * eta * square, rate_square + square
        dissipation += eta * square
    sums[piece, 0] += total(stress_square)
    sums[piece, 1] += total(rate_square)
    sums[piece, 2] += total(dissipation)


@spread
def _predict(
    piece: int, pieces: int, jets: Array, volumes: Array, viscous: Array, along: Array, out: Array
) -> None:
    components, rate, v = jets.shape[1], scratch(jets, 6), scratch(jets, 6)
    for packet in range(*share_of(len(jets), piece, pieces)):
        model, inverse = (
            packed(viscous, jets)[packet],
            1 / max(packed(volumes, jets)[packet], 1e-100),
        )
        read_rate(packed(jets, jets)[packet], components, rate)
        for m in range(strain_size(components)):
            v[m] = model[2 + m]
        last, stress = packed(along, jets)[packet], packed(out, jets)[packet]
        _predict_stress(rate, inverse * model[0], inverse * model[1], v, last, components, stress)
