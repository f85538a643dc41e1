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

from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import Lanes, Packed, root
from cutfem_vp.eb.steady.operator.tensors import advect, contract, strain_size, write_stress


@lane_helper
def linearize_law(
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
def predict_stress(
    rate: Packed, eta: Lanes, kappa: Lanes, v: Packed, along: Lanes, components: int, stress: Packed
) -> None:
    """The linear model's stress at a new rate. `along` is v : rate where it was linearized."""
    relief = kappa * (contract(v, rate, components) - along)
    for m in range(strain_size(components)):
        stress[m] = eta * rate[m] - relief * v[m]


@lane_helper
def momentum_flux(
    rate: Packed, eta: Lanes, density: Lanes, components: int, spare: Packed, jet: Packed
) -> None:
    """Replace a velocity's jet by density x u . grad u and the stress, which test v and grad v."""
    for i in range(components):
        spare[i] = density * advect(jet, jet, i, components)
    for i in range(components):
        jet[i, 0] = spare[i]
    for m in range(strain_size(components)):
        spare[m] = eta * rate[m]
    write_stress(spare, components, jet)
