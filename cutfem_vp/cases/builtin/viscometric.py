"""Exact steady flows in which the shear stress is known beforehand, for any fluid model.

Each is the answer for the case as it stands: its own sizes, drive, slip and law.
"""

from collections.abc import Callable

import numpy as np

from cutfem_vp.arrays import Array, cross, norm
from cutfem_vp.cases.slip import Slip
from cutfem_vp.cases.tables import ExactSolution, Posed
from cutfem_vp.errors import InputError
from cutfem_vp.geometry import Cylinder, Sphere
from cutfem_vp.rheology import Bingham, Fluid
from cutfem_vp.rheology.law import Law


def _fluid(case: Posed) -> Fluid:
    """The exact law is stood for by a regularization that changes no answer by 1e-7."""
    fluid = case.resolved_fluid
    if not case.fluid.is_exact:
        return fluid
    return case.fluid.with_defaults(1e-6 * dict(fluid)["regularization"])


def _slip_speed(slip: Slip | None, stress: float) -> float:
    if slip is not None and not slip.friction:
        raise InputError("exact", "this solution needs friction on a wall that slips; remove it")
    return 0.0 if slip is None else slip.speed(stress)


def _flow_curve(law: Law, top_rate: float) -> tuple[Array, Array]:
    """Strain rates from nearly rest up to `top_rate`, finely spaced, and their stresses."""
    rates = top_rate * np.union1d(np.geomspace(1e-14, 1, 6001), np.linspace(0, 1, 6001)[1:])
    return rates, rates * law(rates)[0]


def _rate_under(law: Law, stress: float) -> float:
    low, high = 1e-60, 1e60
    for _ in range(7):
        rates = np.geomspace(low, high, 400)
        above = np.searchsorted(rates * law(rates)[0], stress).clip(1, len(rates) - 1)
        low, high = rates[above - 1], rates[above]
    return high


def _integral(values: Array, along: Array) -> Array:
    """From the first point to each, by the trapezoidal rule."""
    return np.append(0.0, np.cumsum(np.diff(along) * (values[1:] + values[:-1]) / 2))


def _duct_profile(fluid: Fluid, stress_slope: float, radius: float) -> tuple[Array, Array]:
    """Distances from the middle and the speeds there, where stress = slope x distance."""
    law = fluid.law()
    rates, stresses = _flow_curve(law, _rate_under(law, stress_slope * radius))
    distances = stresses / stress_slope
    deficit = _integral(rates, distances)
    return distances, deficit[-1] - deficit


def _drive(case: Posed, flow_rate: Callable[[float], float]) -> tuple[float, Array]:
    """The size and direction of the body force: the case's, or that which gives its flow rate."""
    from scipy.optimize import brentq

    if (rates := np.array(case.fluid.flow_rate or 0.0)).any():
        if np.count_nonzero(rates) > 1:
            raise InputError("exact", "this solution needs a flow along one axis; remove it")
        wanted, low = float(norm(rates)), 1.0
        while flow_rate(low) > wanted:
            low /= 10
        while flow_rate(10 * low) < wanted:
            low *= 10
        factor = brentq(lambda factor: flow_rate(factor * low) / wanted - 1, 1, 10)
        return factor * low, rates / wanted
    force = case.body_force(case.lower[None])[0]
    if not force.any():
        raise InputError("exact", "this solution needs a fluid.body_force or flow_rate; remove it")
    return float(norm(force)), force / norm(force)


class ChannelFlow(ExactSolution):
    """Plane Poiseuille flow between the two y faces, driven by the body force."""

    solution = "channel"

    def velocity_at(self, case: Posed, points: Array, time: float) -> Array:
        fluid, half_width = _fluid(case), (case.upper[1] - case.lower[1]) / 2
        slip, *others = {face.slip for face in case.faces if face.axis == 1} or {None}
        if others:
            raise InputError("exact", "'channel' needs the same slip on both walls; remove it")

        def flow_rate(gradient: float) -> float:
            distances, speeds = _duct_profile(fluid, gradient, half_width)
            speeds += _slip_speed(slip, gradient * half_width)
            area = (case.upper - case.lower)[np.equal(case.fluid.flow_rate or 0.0, 0)].prod()
            return float(_integral(speeds, distances)[-1] / half_width * area)

        gradient, direction = _drive(case, flow_rate)
        distance = np.abs(points[:, 1] - case.lower[1] - half_width)
        if type(fluid) is Bingham:
            at_wall = _bingham_deficit(fluid, gradient, np.array(half_width))
            speed = at_wall - _bingham_deficit(fluid, gradient, distance)
        else:
            speed = np.interp(distance, *_duct_profile(fluid, gradient, half_width))
        return (speed[:, None] + _slip_speed(slip, gradient * half_width)) * direction


def _bingham_deficit(fluid: Bingham, gradient: float, distance: Array) -> Array:
    """The integral of the strain rate across a channel: the paper's Lambert W solution.

    W(xi exp(s)) is the Wright omega function of log(xi) + s, which does not overflow.
    """
    from scipy.special import wrightomega

    excess = (gradient * distance - fluid.yield_stress) / fluid.viscosity
    integral = excess**2 / 2
    if fluid.yield_stress:
        width = fluid.regularization
        assert width is not None
        lambert = wrightomega(
            np.log(fluid.yield_stress / (fluid.viscosity * width)) - excess / width
        )
        integral -= (width * (1 + lambert)) ** 2 / 2
    return integral * fluid.viscosity / gradient


class PipeFlow(ExactSolution):
    """Flow along the first body, a cylinder with fluid inside, driven by the body force."""

    solution = "pipe"

    def _pipe(self, case: Posed) -> Cylinder:
        if not case.bodies or not isinstance(case.bodies[0].shape, Cylinder):
            raise InputError("exact", "'pipe' needs a cylinder as first body; or remove [exact]")
        return case.bodies[0].shape

    def _profile(self, case: Posed, gradient: float) -> tuple[Array, Array]:
        radius = self._pipe(case).radius
        radii, speeds = _duct_profile(_fluid(case), gradient / 2, radius)
        return radii, speeds + _slip_speed(case.bodies[0].slip, gradient * radius / 2)

    def _flow_rate(self, case: Posed, gradient: float) -> float:
        radii, speeds = self._profile(case, gradient)
        return float(_integral(speeds, np.pi * radii**2)[-1])

    def _drive(self, case: Posed) -> tuple[float, Array]:
        return _drive(case, lambda gradient: self._flow_rate(case, gradient))

    def velocity_at(self, case: Posed, points: Array, time: float) -> Array:
        pipe, (gradient, direction) = self._pipe(case), self._drive(case)
        speed = np.interp(pipe.radius + pipe.distance(points), *self._profile(case, gradient))
        return speed[:, None] * direction

    def gradient(self, case: Posed) -> float:
        """The size of the pressure gradient, whether it or the flow rate is given."""
        return self._drive(case)[0]

    def flow_rate(self, case: Posed) -> float:
        """Buckingham and Reiner's, for a Bingham fluid as the regularization vanishes."""
        return self._flow_rate(case, self.gradient(case))


class CouetteFlow(ExactSolution):
    """Circular flow between the first body, a disc, and the second, a round vessel about it."""

    solution = "couette"

    def _profile(self, case: Posed) -> tuple[float, Array, Array]:
        """The torque on the disc; radii, and the angular velocities there."""
        from scipy.optimize import brentq

        radii = [body.shape.radius for body in case.bodies if isinstance(body.shape, Sphere)]
        if len(case.lower) != 2 or len(radii) != 2:
            raise InputError("exact", "'couette' needs a disc and a vessel; or remove [exact]")
        (inner, outer), law = radii, _fluid(case).law()
        spin, outer_spin = (body.spin[2] for body in case.bodies)
        if spin == outer_spin:
            return 0.0, np.array(radii), np.array([spin, spin])

        def slip(wall: int, inner_rate: float) -> float:
            """As an angular velocity. The stress falls as 1 / r^2."""
            stress = inner_rate * float(law(inner_rate)[0]) * (inner / radii[wall]) ** 2
            return _slip_speed(case.bodies[wall].slip, stress) / radii[wall]

        def lead(inner_rate: float) -> tuple[Array, Array]:
            """Of the fluid over the vessel. The strain rate is -r d(angular velocity)/dr."""
            rates, stresses = _flow_curve(law, inner_rate)
            r = inner * np.sqrt(stresses[-1] / stresses[::-1])
            lag = _integral(rates[::-1], np.log(r))
            return r, np.interp(np.log(outer), np.log(r), lag) - lag + slip(1, inner_rate)

        def excess(log: float) -> float:
            return np.log((lead(np.exp(log))[1][0] + slip(0, np.exp(log))) / abs(spin - outer_spin))

        sign = np.sign(spin - outer_spin)
        guess = np.log(abs(spin - outer_spin) * inner / (outer - inner))
        rate = np.exp(brentq(excess, guess - 40, guess + 15))
        r, leads = lead(rate)
        return -sign * 2 * np.pi * inner**2 * rate * law(rate)[0], r, outer_spin + sign * leads

    def velocity_at(self, case: Posed, points: Array, time: float) -> Array:
        _, radii, spins = self._profile(case)
        arms = points - case.bodies[0].center
        return np.interp(norm(arms), radii, spins)[:, None] * cross((0, 0, 1), arms)

    def torque(self, case: Posed) -> float:
        """About z, on the disc, per length."""
        return float(self._profile(case)[0])
