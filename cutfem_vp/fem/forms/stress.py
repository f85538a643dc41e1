"""The strain rate and the stress at the cells' quadrature points, and their work.

A strain rate is kept as a vector s whose length is its magnitude, and the stress is viscosity x s.
"""

from itertools import combinations
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from cutfem_vp.arrays import Array, norm
from cutfem_vp.fem.forms.compiling import compile_expression
from cutfem_vp.fem.forms.primal_dual import PrimalDual
from cutfem_vp.fem.forms.space import TaylorHood
from cutfem_vp.meshes.native import owned_cells
from cutfem_vp.rheology.fluid import Fluid
from cutfem_vp.rheology.symbolic import UFL_FUNCTIONS


class Stress(PrimalDual):
    def __init__(
        self,
        mesh: Mesh,
        velocity: Any,
        fluid: Fluid,
        *,
        degree: int = 2,
        weight: Any = 1,
        is_axisymmetric: bool = False,
        units: tuple[float, float] = (1.0, 1.0),
    ) -> None:
        """Of a UFL velocity of this degree. `weight` turns the mesh's measure into a volume.

        `units` are the strain rate and the viscosity that are one in the forms.
        """
        self.mesh, self.comm, self.fluid, self._units = mesh, mesh.comm, fluid, units
        self._is_axisymmetric = is_axisymmetric
        self.rate = units[0]
        """The usual strain rate of the flow, of which softenings are multiples."""
        self.yield_stress = fluid.yield_limit / (units[0] * units[1])
        self.points, weights = _quadrature(mesh.basix_cell(), degree)
        rule = {"quadrature_rule": "custom", "quadrature_points": self.points}
        self.dx = ufl.dx(mesh, metadata=rule | {"quadrature_weights": weights})
        self._cells, self._parameters = owned_cells(mesh), dict[str, Array]()
        self._stiffening: Any = 1

        # All numbers are constants, so the fluids of one model share their compiled code.
        self.softening = 0.0
        law = self.fluid.law(self.softening)
        self._constants = fem.Constant(mesh, np.array(law.constants))
        unit = fem.Constant(mesh, np.array(units))
        strain = self.strain_rate(velocity)
        rate = unit[0] * ufl.sqrt(ufl.dot(strain, strain))
        viscosity, slope = law.apply(rate, UFL_FUNCTIONS, self._constants)
        self.symbolic_viscosity = viscosity / unit[1]
        volume = abs(ufl.JacobianDeterminant(mesh)) * weight
        outputs = [*strain, self.symbolic_viscosity, slope * unit[0] / unit[1], volume]
        self._expression = compile_expression(self.comm, ufl.as_vector(outputs), self.points)
        self.weights = weights

        def function(size: int) -> fem.Function:
            element = basix.ufl.quadrature_element(
                mesh.basix_cell(), (size,), points=self.points, weights=weights
            )
            return fem.Function(fem.functionspace(mesh, element))

        self._size = size = strain.ufl_shape[0]
        self._stress, self._tangent = function(size), function(2 * size + 1)
        self.variable = np.zeros((len(self._cells), len(weights), size))

    def strain_rate(self, velocity: Any) -> Any:
        """The vector s of a velocity: its length is the magnitude of grad u + (grad u)^T."""
        gradient, axes = ufl.grad(velocity), range(self.mesh.geometry.dim)
        stretching = [gradient[i, i] for i in axes]
        if self._is_axisymmetric:
            stretching.append(velocity[0] / ufl.SpatialCoordinate(self.mesh)[0])
        shearing = [gradient[i, j] + gradient[j, i] for i, j in combinations(axes, 2)]
        if len(velocity) > len(axes):
            shearing += [gradient[2, i] for i in axes]
        return ufl.as_vector([2**0.5 * rate for rate in stretching] + shearing)

    def virtual_work(self, test: Any) -> Any:
        return ufl.dot(self._stress, self.strain_rate(test))

    def linearized_work(self, trial: Any, test: Any) -> Any:
        size, tangent = self._size, self._tangent
        bend, direction = (
            ufl.as_vector([tangent[first + i] for i in range(size)]) for first in (1, 1 + size)
        )
        matrix = tangent[0] * ufl.Identity(size) - ufl.sym(ufl.outer(bend, direction))
        return ufl.dot(matrix * self.strain_rate(trial), self.strain_rate(test))

    @property
    def frozen_viscosity(self) -> Any:
        """The viscosity at the last linearization, for use in forms."""
        return self._tangent[0]

    def soften(self, softening: float, fluid: Fluid | None = None) -> None:
        """Take up a stage of continuation, and perhaps the same model with other constants."""
        if softening != self.softening or fluid is not None:
            self.softening, self.fluid = softening, fluid or self.fluid
            self._constants.value = self.fluid.law(softening * self.rate).constants
            self.evaluate()

    def local(self, fluid: Fluid) -> Fluid:
        """With the parameters that vary as they are at the points."""
        return fluid.model_copy(update=self._parameters) if self._parameters else fluid

    def _per_cell(self, function: fem.Function, values: Array) -> None:
        function.x.array[function.function_space.dofmap.list[self._cells, 0]] = values.mean(axis=1)

    def _values(self) -> Array:
        values = self._expression.eval(self.mesh, self._cells)
        return values.reshape(*self.variable.shape[:2], self._size + 3)

    def evaluate(self) -> None:
        """Take up the present velocity."""
        values = self._values()
        self.strain = values[..., : self._size]
        self.viscosity, self.slope, volumes = np.moveaxis(values[..., self._size :], -1, 0)
        self.volumes = volumes * self.weights
        if self._parameters:
            law = self.local(self.fluid).law(self.softening * self.rate)
            viscosity, slope = np.array(law(self.rate * norm(self.strain))) / self._units[1]
            self._per_cell(self._stiffening, viscosity / self.viscosity)
            self.viscosity, self.slope = viscosity, slope * self.rate
        self._store(self._stress, self.value)

    @property
    def reference_viscosity(self) -> float:
        """The viscosity at the usual strain rate, without any yield stress."""
        return self.fluid.reference_viscosity(self.rate) / self._units[1]

    def make_newtonian(self) -> None:
        viscosity = self.reference_viscosity
        self.viscosity, self.slope = np.full_like(self.slope, viscosity), np.zeros_like(self.slope)
        self._store(self._stress, self.value)

    def linearize(self) -> None:
        super().linearize()
        self._store(self._tangent, np.dstack(self._about[1:]))

    def _store(self, function: fem.Function, values: Array) -> None:
        dofmap = function.function_space.dofmap
        function.x.array.reshape(-1, dofmap.bs)[dofmap.list[self._cells]] = values


class CaseStress(Stress):
    """The stress of a case's velocity, in the case's own scales."""

    def __init__(self, space: TaylorHood, velocity: fem.Function) -> None:
        self.space, self._velocity, case = space, velocity, space.frame.case
        super().__init__(
            space.mesh,
            velocity,
            case.resolved_fluid,
            degree=2 + bool(case.fields),  # the fields' mass needs more points
            weight=space.weight,
            is_axisymmetric=space.frame.is_axisymmetric,
            units=(case.scales.rate, case.scales.viscosity),
        )
        self.density: Any = 1
        """Over the typical one."""
        if case.fluid.varying:
            constants = fem.functionspace(space.mesh, ("DG", 0))
            self._stiffening, self.density = fem.Function(constants), fem.Function(constants)
            self._stiffening.x.array[:] = self.density.x.array[:] = 1
            self.symbolic_viscosity *= self._stiffening

    def vary(self, fluid: Fluid) -> None:
        """Take up a fluid whose parameters are arrays over all the points."""
        shape, keys = self.variable.shape[:2], (key for key in fluid.formulas if "." not in key)
        self._parameters = {key: getattr(fluid, key).reshape(shape) for key in keys}
        if "density" in self._parameters:
            self._per_cell(
                self.density, self._parameters.pop("density") / (self.fluid.density or 1)
            )
        self.yield_stress = self.local(self.fluid).yield_limit / (self._units[0] * self._units[1])
        self.evaluate()

    @property
    def reference_viscosity(self) -> float:
        """With the yield stress: a case's strain rate has taken that into account."""
        return float(self.fluid.law()(self.rate)[0] / self._units[1])

    def strain_of(self, nodal: Array) -> Array:
        """The strain rate of another velocity, which is given at the own nodes."""
        values = self._velocity.x
        own, values.array[: nodal.size] = values.array.copy(), nodal.ravel()
        values.scatter_forward()
        found = self._values()
        values.array[:] = own
        return found[..., : self._size]

    def at_points(self, nodal: Array) -> Array:
        """A quadratic field at the quadrature points, from its values at the nodes."""
        shapes = self.space.reference.shapes(2, self.points)
        return np.einsum("qn,cn...->cq...", shapes, nodal[self.space.cell_nodes])


def _quadrature(cell: basix.CellType, degree: int) -> tuple[Array, Array]:
    """Points that determine the strain rate. More of them cost time, and gain no accuracy."""
    if cell in (basix.CellType.triangle, basix.CellType.tetrahedron):
        return basix.make_quadrature(
            cell, max(2 * degree - 2, 1), basix.QuadratureType.xiao_gimbutas
        )
    return basix.make_quadrature(cell, 2 * degree)
