"""The budgets of mass and momentum: what the fluid stores, against what crosses its boundaries.

Each term is a tally of two rows: its sum, and the sum of its parts' magnitudes, which measures
what passes. Terms are rates per volume of a cell, on this rank.
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid import stencils
from cutfem_vp.eb.projection.measures.faces import BoxFaces
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.operators.stress import Viscosity
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.eb.vectors import clear, dot, multiply
from cutfem_vp.results.loads import Balances


def _tally(parts: Array) -> Array:
    return np.array([parts.sum(axis=-1), np.abs(parts).sum(axis=-1)])


class Budget:
    def __init__(self, operators: Operators, faces: BoxFaces) -> None:
        self._operators, self._faces, grid = operators, faces, operators.grid
        self._sides = []
        for side in operators.boundaries.sides:
            patch = faces.patches[side.face.name]
            weights = stencils.centroid_weights(grid, patch.axis, patch.faces)
            derivative = stencils.normal_derivative(grid, patch.axis, *weights)
            self._sides.append((side, patch, np.searchsorted(side.faces, patch.faces), derivative))
        outlets = [face.condition.pressure for face in grid.region.faces if face.has_pressure]
        self.ambient = min(outlets, default=0.0)
        """A uniform pressure, which would swell what passes without moving anything."""

    def convected(self, state: State) -> Array:
        """The momentum, and in a last column the mass, that the present MAC flow carries in."""
        grid, convection = self._operators.grid, self._operators.convection
        if convection is None:
            return np.zeros((2, grid.dimension + 1))
        mass = convection.wall_inflow * state.density[grid.walls.cells]
        parts = [np.vstack([mass * grid.walls.velocity.T, mass])]
        for side, patch, mine, _ in self._sides:
            mass = -side.face.outward * convection.flow[patch.axis, patch.faces]
            mass *= convection.on_side(side, state.density, None)[mine]
            speeds = [convection.on_side(side, u, i)[mine] for i, u in enumerate(state.velocity)]
            parts.append(np.vstack([mass * speeds, mass]))
        return _tally(np.hstack(parts))

    def viscous(self, velocity: Array, viscosity: Viscosity) -> Array:
        """The viscous force of the walls and faces on the fluid. It fills the velocity's ghosts."""
        operators, grid = self._operators, self._operators.grid
        operators.boundaries.fill(velocity)
        gradient = operators.stress.wall_gradient
        shear = gradient.shear_of_flux(velocity) + gradient.turning
        parts = [-grid.walls.area * viscosity.on_walls * shear.T]
        for side, patch, _, derivative in self._sides:
            friction = viscosity.conductance[patch.axis, patch.faces] * grid.spacing[patch.axis]
            parts.append(side.face.outward * friction * [derivative @ u for u in velocity])
        if not operators.stress.is_uniform:  # V is a difference of fluxes, which telescopes
            parts.append(np.array([[dot(each, grid.fluid)] for each in viscosity.explicit]))
        return _tally(np.hstack(parts))

    def pressure(self, pressure: Array, ambient: float = 0.0) -> Array:
        """The force on the fluid of a pressure, less an ambient one, on the walls and faces."""
        grid = self._operators.grid
        on_walls = self._operators.nodal.wall_push(pressure) + ambient * grid.walls.vector
        total = _tally(-on_walls.T)
        for side, patch, _, _ in self._sides:
            pushes = patch.areas * (patch.pressure @ pressure - ambient) / grid.spacing.prod()
            total[:, patch.axis] += _tally(-side.face.outward * pushes)
        return total

    def within(self, per_volume: Array) -> Array:
        """The tally over the fluid of a field, which is overwritten."""
        multiply(per_volume, per_volume, self._operators.grid.volume)
        multiply(per_volume, per_volume, self._operators.grid.fluid)
        return _tally(per_volume)

    def body_force(self, density: Array) -> Array:
        clear(force := self._operators.scratch)
        self._operators.forcing.add_to(force, density)
        return self.within(force)

    def of_steady(self, state: State, viscosity: Viscosity) -> Balances:
        forces = self.viscous(state.velocity, viscosity) + self.body_force(state.density)
        forces += self.pressure(state.pressure, self.ambient)
        return self.close(state, forces + self.convected(state)[:, :-1])

    def close(self, state: State, momentum: Array, mass: Array | None = None) -> Balances:
        """Collective. The balances, from the tallies of all terms; of mass, if density varies."""
        grid, scales = self._operators.grid, self._operators.grid.case.scales
        # What passes is at least what the case's scales would pass through the face of one cell.
        flow, force = np.array([scales.speed, scales.stress]) / grid.spacing.max()
        net, gross = grid.cells.total(momentum)
        for mirror in grid.region.mirrors:  # the image cancels these components
            net = np.where(mirror.vector_signs(grid.dimension) > 0, net, 0.0)
        lost_momentum = float(np.linalg.norm(net) / max(np.linalg.norm(gross) / 2, force))

        inflow, passing = (dot(each, grid.fluid) for each in self._operators.prescribed_inflow())
        net, gross = grid.cells.total(np.array([inflow, passing]))
        faces = self._faces.of_region(state)
        outlets = [face for face in grid.region.faces if face.is_open and face.name in faces]
        for face in outlets:
            outflow = face.outward * faces[face.name].flow_rate / grid.spacing.prod()
            net, gross = net - outflow, gross + abs(outflow)
        lost_mass = abs(net) / max(gross / 2, flow)
        if mass is not None:
            net, gross = grid.cells.total(mass)
            lost_mass = max(lost_mass, abs(net) / max(gross / 2, flow * grid.case.fluid.density))

        is_sealed = lost_mass > lost_momentum and not outlets
        where = "in the prescribed flows, as the grid sums them" if is_sealed else "in the fluid"
        return Balances(float(lost_mass), lost_momentum, where)
