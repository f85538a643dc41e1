"""A law between a rate and a stress at quadrature points, and Newton's stress variable for it.

The rate is a vector s: a strain rate in the fluid, or a slip velocity on a wall. The stress is
viscosity(|s|) x s. The primal-dual Newton method (Chan, Golub and Mulet) solves
q / viscosity(|s|) = s with the stress q as a second unknown. Unlike the stress as a function of s,
this stays almost linear in yielding.
"""

import numpy as np
from mpi4py.MPI import Intracomm

from cutfem_vp.arrays import Array, norm


class PrimalDual:
    """Arrays are indexed by cell or facet and then by point, and are in the case's own scales."""

    comm: Intracomm
    strain: Array
    viscosity: Array
    slope: Array
    """The derivative of the viscosity."""
    volumes: Array
    yield_stress: Array | float
    variable: Array

    @property
    def value(self) -> Array:
        return self.viscosity[..., None] * self.strain

    def soften(self, softening: float) -> None:
        """Take up a stage of continuation."""
        raise NotImplementedError

    def make_newtonian(self) -> None:
        """Pretend, until the next evaluation, that the viscosity is that of the case's scales."""
        raise NotImplementedError

    def linearize(self) -> None:
        """Find the tangent, viscosity x I - (bend direction^T + direction bend^T) / 2."""
        rate = norm(self.strain)
        direction = self.strain / np.maximum(rate, 1e-300)[..., None]
        # Where the fluid thickens, the plain tangent is positive, and Newton needs no help.
        thinning = self.slope < 0
        variable = np.where(thinning[..., None], self.variable, self.value)
        limit = np.maximum(self.yield_stress, self.viscosity * rate)
        variable *= np.minimum(1, limit / np.maximum(norm(variable), 1e-300))[..., None]
        viscosity = np.maximum(self.viscosity, 1e-300)  # a wall may bear no shear at all
        bend = -(self.slope / viscosity)[..., None] * variable
        # The tangent's least eigenvalue is the viscosity less this, and must stay positive.
        loss = (np.sum(bend * direction, axis=-1) + norm(bend)) / 2
        allowed = (1 - 1e-9) * viscosity
        bend *= (allowed / np.maximum(loss, allowed))[..., None]
        self._about = self.strain, self.viscosity, bend, direction

    def tangent_times(self, step: Array) -> Array:
        """The change of stress that the last linearization foretells for one of the rate."""
        _, viscosity, bend, direction = self._about
        along, across = (np.einsum("...i,...i", each, step) for each in (direction, bend))
        cross_terms = bend * along[..., None] + direction * across[..., None]
        return viscosity[..., None] * step - cross_terms / 2

    def step_powers(self) -> Array:
        """The power in the step since the linearization: as foretold, and as it came out."""
        before, viscosity, _, _ = self._about
        step = self.strain - before
        changes = self.tangent_times(step), self.value - viscosity[..., None] * before
        return np.array([self.power(change, step) for change in changes])

    def follow_step(self, fraction: float) -> None:
        """Update the stress variable, once `fraction` of a Newton step has been evaluated."""
        before, viscosity, _, _ = self._about
        change = self.tangent_times(self.strain - before)
        self.variable += fraction * (viscosity[..., None] * before - self.variable) + change

    def power(self, stress: Array, strain: Array) -> float:
        return self.integrate(np.einsum("...i,...i", stress, strain))

    def dissipation(self) -> float:
        return self.power(self.value, self.strain)

    def integrate(self, values: Array) -> float:
        return self.comm.allreduce(float(np.sum(values * self.volumes)))
