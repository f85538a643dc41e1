"""How the flow and the fields answer each other: B and C of `coupling`."""

from functools import cached_property

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.transport.equations import State

BEARABLE = 0.4
"""The part of the stress, of a source or of the buoyancy that a step may change."""


class Tangent:
    """B and C at one state. They take and give arrays like the velocity's jets."""

    def __init__(self, state: State) -> None:
        self.state, self._transport, self._inside = state, state.transport, state.mesh.inside

    @cached_property
    def _per_field(self) -> tuple[Array, Array]:
        """The slopes of the viscosity [field, point] and of the force [field, point, component]."""
        state, fluid = self.state, self._transport.fluid
        viscosity = np.zeros(state.values.shape)
        force = np.zeros((*viscosity.shape, len(state.mesh.components)))
        for index, name in enumerate(self._transport.names):
            if name in fluid.names_of_law:
                viscosity[index] = state.slope(lambda local: local.viscosity, name)
            if name in fluid.names_of_force:
                force[index] = (
                    state.slope(lambda at: at.excess_force, name) @ state.mesh.components.T
                )
        return viscosity, force

    @cached_property
    def _per_flow(self) -> tuple[Array, Array]:
        """Those of r to the velocity [field, point, component], and to tensor : gradient."""
        state, components = self.state, self.state.mesh.components
        names = [*"uvw"[: components.shape[1]], "strain_rate"]
        slopes = np.array([state.slopes(field.source, names) for field in self._transport.fields])
        velocity = -slopes[:, :-1].mT @ components.T
        velocity[..., : state.carrier.shape[1]] += state.jets[..., 1:-1]
        return velocity, -slopes[:, -1] / np.maximum(state.local["strain_rate"], 1e-100)

    def _paired(self, jets: Array, along: Array, stretching: Array) -> Array:
        strains = np.einsum("pij,pij->p", self.state.tensor, jets[..., 1:])
        return np.einsum("fpi,pi->fp", along, jets[..., 0]) + stretching * strains

    def _fluxes(self, amounts: Array, along: Array, stretching: Array) -> Array:
        """The transpose of `_paired`, with the weights."""
        amounts = amounts * self._inside.weights
        stresses = np.sum(amounts * stretching, axis=0)[:, None, None] * self.state.tensor
        return np.dstack([np.einsum("fp,fpi->pi", amounts, along), stresses])

    @cached_property
    def _felt(self) -> tuple[Array, Array]:
        """The fluid feels nothing of a field that is cut off."""
        (viscosity, force), state = self._per_field, self.state
        is_free = abs(state.values - state.jets[..., 0]) <= 1e-9 * state.ranges[:, None]
        return -force * is_free[..., None], viscosity * is_free

    def on_flow(self, change: Array) -> Array:
        """B."""
        return self._fluxes(self._inside.evaluate(change)[..., 0], *self._felt)

    def from_flow(self, jets: Array) -> Array:
        """The transpose of B."""
        fluxes = np.zeros(self.state.jets.shape)
        fluxes[..., 0] = self._paired(jets, *self._felt) * self._inside.weights
        return self._inside.integrate(fluxes)

    def on_fields(self, jets: Array) -> Array:
        """C."""
        return self.state.tested(self._paired(jets, *self._per_flow))

    def from_fields(self, dual: Array) -> Array:
        """The transpose of C."""
        jets = self._inside.evaluate(dual)
        upwinded = jets[..., 0] + np.einsum("fpa,fpa->fp", jets[..., 1:-1], self.state.upwind)
        return self._fluxes(upwinded, *self._per_flow)

    def feedback(self) -> float:
        """In a step in time: at most, the flow that buoyancy gives back per flow that moves it."""
        transport, scales = self._transport, self._transport.case.flow_scales
        if not transport.fluid.names_of_force:
            return 0.0
        springs = np.sum(norm(self._per_field[1]) * norm(self.state.jets[..., 1:-1]), axis=0)
        spring = transport.integral(springs**2) / (transport.integral(springs) + 1e-300)
        drag = transport.fluid.density * transport.rate + 10 * scales.viscosity / scales.length**2
        return float(spring / (transport.rate * drag))

    def strain(self, change: Array, least_force: float) -> float:
        """A change of the fields' coefficients, over the most that one step should make."""
        state, transport, (viscosity, forces) = self.state, self._transport, self._per_field
        rms, values = transport.rms, self._inside.evaluate(change)[..., 0]
        growths = np.einsum("iip->ip", state.reactions).clip(0)
        parts = list(rms(growths * values) / (rms(state.sources) + 1e-300))
        if transport.fluid.names_of_law:
            stress = rms(np.sum(viscosity * values, axis=0) * state.local["strain_rate"])
            parts.append(stress / (rms(state.local.stress) + 1e-300))
        if transport.fluid.names_of_force:
            force = state.local.excess_force.T
            uneven = norm(rms(force - transport.integral(force)[:, None] / transport.volume))
            parts.append(
                rms(norm(np.einsum("fpi,fp->pi", forces, values))) / (uneven + least_force)
            )
        return float(np.linalg.norm(parts)) / BEARABLE + 1e-300
