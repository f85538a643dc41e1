"""The strain rate and the stress at the cells' quadrature points, and their work.

A strain rate is kept as a vector s whose length is its magnitude, and the stress is viscosity x s.
"""

from itertools import combinations
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from cutfem_vp.arrays import Array
from cutfem_vp.fem.forms.compiling import compile_expression
from cutfem_vp.fem.forms.primal_dual import PrimalDual
from cutfem_vp.fem.forms.space import TaylorHood
from cutfem_vp.fem.mesh.cells import lagrange, simplex
from cutfem_vp.rheology.fluid import Fluid

UFL_FUNCTIONS = {
    "exp": ufl.exp,
    "log": ufl.ln,
    "sqrt": ufl.sqrt,
    "tanh": ufl.tanh,
    "if_less": lambda a, b, then, otherwise: ufl.conditional(ufl.lt(a, b), then, otherwise),
}
QUADRATURE_DEGREE = 2
"""Its points determine a linear strain rate. More of them cost time, and gain no accuracy."""


def strain_rate(space: TaylorHood, velocity: Any) -> Any:
    """The vector s of a velocity: its length is the magnitude of grad u + (grad u)^T."""
    gradient, axes = ufl.grad(velocity), range(space.dimension)
    stretching = [gradient[i, i] for i in axes]
    if space.frame.is_axisymmetric:
        stretching.append(velocity[0] / ufl.SpatialCoordinate(space.mesh)[0])
    shearing = [gradient[i, j] + gradient[j, i] for i, j in combinations(axes, 2)]
    if space.components > space.dimension:
        shearing += [gradient[2, i] for i in axes]
    return ufl.as_vector([2**0.5 * rate for rate in stretching] + shearing)


class Stress(PrimalDual):
    def __init__(self, space: TaylorHood, velocity: fem.Function) -> None:
        self.space, self.comm = space, space.comm
        mesh, case = space.mesh, space.frame.case
        self.fluid, self._scales = case.resolved_fluid, case.scales
        self.yield_stress = self.fluid.yield_limit / case.scales.stress
        self.points, weights = basix.make_quadrature(
            simplex(space.dimension), QUADRATURE_DEGREE, basix.QuadratureType.xiao_gimbutas
        )
        rule = {"quadrature_rule": "custom", "quadrature_points": self.points}
        self.dx = ufl.dx(mesh, metadata=rule | {"quadrature_weights": weights})

        # All numbers are constants, so the fluids of one model share their compiled code.
        self._softening = 0.0
        law = self.fluid.law(self._softening)
        self._constants = fem.Constant(mesh, np.array(law.constants))
        units = fem.Constant(mesh, np.array([case.scales.rate, case.scales.viscosity]))
        strain = strain_rate(space, velocity)
        rate = units[0] * ufl.sqrt(ufl.dot(strain, strain))
        viscosity, slope = law.apply(rate, UFL_FUNCTIONS, self._constants)
        self.symbolic_viscosity = viscosity / units[1]
        volume = abs(ufl.JacobianDeterminant(mesh)) * space.weight
        outputs = [*strain, self.symbolic_viscosity, slope * units[0] / units[1], volume]
        self._expression = compile_expression(space.comm, ufl.as_vector(outputs), self.points)
        self._weights, self._velocity = weights, velocity

        def function(size: int) -> fem.Function:
            element = basix.ufl.quadrature_element(
                simplex(space.dimension), (size,), points=self.points, weights=weights
            )
            return fem.Function(fem.functionspace(mesh, element))

        self._size = size = strain.ufl_shape[0]
        self._stress, self._tangent = function(size), function(2 * size + 1)
        self.variable = np.zeros((len(space.cells), len(weights), size))

    def virtual_work(self, test: Any) -> Any:
        return ufl.dot(self._stress, strain_rate(self.space, test))

    def linearized_work(self, trial: Any, test: Any) -> Any:
        size, tangent = self._size, self._tangent
        bend, direction = (
            ufl.as_vector([tangent[first + i] for i in range(size)]) for first in (1, 1 + size)
        )
        matrix = tangent[0] * ufl.Identity(size) - ufl.sym(ufl.outer(bend, direction))
        return ufl.dot(matrix * strain_rate(self.space, trial), strain_rate(self.space, test))

    @property
    def frozen_viscosity(self) -> Any:
        """The viscosity at the last linearization, for use in forms."""
        return self._tangent[0]

    def soften(self, softening: float, fluid: Fluid | None = None) -> None:
        """Take up a stage of continuation, and perhaps the same model with other constants."""
        if softening != self._softening or fluid is not None:
            self._softening, self.fluid = softening, fluid or self.fluid
            self._constants.value = self.fluid.law(softening * self._scales.rate).constants
            self.evaluate()

    def evaluate(self) -> None:
        """Take up the present velocity."""
        values = self._expression.eval(self.space.mesh, self.space.cells)
        values = values.reshape(*self.variable.shape[:2], self._size + 3)
        self.strain = values[..., : self._size]
        self.viscosity, self.slope, volumes = np.moveaxis(values[..., self._size :], -1, 0)
        self.volumes = volumes * self._weights
        self._store(self._stress, self.value)

    def strain_of(self, nodal: Array) -> Array:
        """The strain rate of another velocity, which is given at the own nodes."""
        values = self._velocity.x
        own, values.array[: nodal.size] = values.array.copy(), nodal.ravel()
        values.scatter_forward()
        found = self._expression.eval(self.space.mesh, self.space.cells)
        values.array[:] = own
        return found.reshape(*self.variable.shape[:2], self._size + 3)[..., : self._size]

    @property
    def reference_viscosity(self) -> float:
        """The apparent viscosity at the case's strain rate."""
        return float(self.fluid.law()(self._scales.rate)[0] / self._scales.viscosity)

    def make_newtonian(self) -> None:
        viscosity = self.reference_viscosity
        self.viscosity, self.slope = np.full_like(self.slope, viscosity), np.zeros_like(self.slope)
        self._store(self._stress, self.value)

    def linearize(self) -> None:
        super().linearize()
        self._store(self._tangent, np.dstack(self._about[1:]))

    def at_points(self, nodal: Array) -> Array:
        """A quadratic field at the quadrature points, from its values at the nodes."""
        shapes = lagrange(self.space.dimension, 2).tabulate(0, self.points)[0, :, :, 0]
        return np.einsum("qn,cn...->cq...", shapes, nodal[self.space.cell_nodes])

    @staticmethod
    def _store(function: fem.Function, values: Array) -> None:
        dofmap = function.function_space.dofmap
        function.x.array.reshape(-1, dofmap.bs)[dofmap.list] = values
