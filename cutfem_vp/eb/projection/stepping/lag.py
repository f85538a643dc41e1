"""The velocity that a lagging viscosity withholds from a step.

A step's viscosity is that of an earlier velocity. In a plug it is so great that the velocity hardly
moves, whatever the stress, so no change in the velocity shows that the plug should have yielded.
The stress does: the step has carried more of it than the law gives at the new strain rate.
"""

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.operators.stress import Viscosity
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.eb.vectors import add, assign, multiply


class ViscosityLag:
    def __init__(self, operators: Operators) -> None:
        self._grid, self._stress = operators.grid, operators.stress
        self._field = self._grid.cells.zeros(self._grid.dimension)

    def keep(self, used: Viscosity) -> None:
        """Remember the viscosity that a step has used."""
        assign(self._field, used.conductance)

    def withheld(self, found: Viscosity, state: State) -> Array:
        """On the faces of each axis, the speed that the excess of stress would give in the step.

        The excess acts across the case's length, against inertia and the viscosity of the scales.
        """
        grid, scales, rate = self._grid, self._grid.case.scales, self._grid.work[0]
        impedance = grid.case.fluid.density * scales.length / state.dt
        impedance += scales.viscosity / scales.length
        add(self._field, found.conductance, -1.0)
        grid.cells.rescale(self._field, 2 - grid.dimension)
        for axis, excess in enumerate(self._field):
            self._stress.face_rates(rate, state.velocity, axis)
            multiply(excess, excess, rate, grid.spacing[axis] ** 2 / impedance)
        return self._field
