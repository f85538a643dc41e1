"""The weak equations of a flow in a user's own spaces, with the user's further terms F.

    (density (grad u) u - f, v) + (stress, grad v) - (p, div v) - (q, div u) + F = 0

The unknowns are a list of functions, or one mixed function. The velocity and the pressure lead.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError
from cutfem_vp.fem.forms.compiling import compile_form
from cutfem_vp.fem.forms.stress import Stress
from cutfem_vp.formula import evaluate
from cutfem_vp.rheology.fluid import Fluid


class UserForms:
    def __init__(
        self,
        fluid: Fluid,
        unknowns: Any,
        terms: Any,
        is_axisymmetric: bool,
        options: dict[str, Any],
    ) -> None:
        """`options` are further keywords of `dolfinx.fem.form`."""
        self.functions = _as_functions(unknowns)
        self.spaces = [function.function_space for function in self.functions]
        self.mesh = mesh = self.spaces[0].mesh
        tests = [ufl.TestFunction(space) for space in self.spaces]
        trials = [ufl.TrialFunction(space) for space in self.spaces]
        (u, p, *_), (v, q, *_), (du, *_) = map(self._split, (self.functions, tests, trials))
        if u.ufl_shape != (mesh.geometry.dim,) or p.ufl_shape or mesh.topology.dim != len(u):
            problem = f"begins with fields of the shapes {u.ufl_shape} and {p.ufl_shape}"
            raise InputError("u", f"{problem}; give a velocity, and then a scalar pressure")
        if is_axisymmetric and len(u) != 2:
            raise InputError("axisymmetric", "needs a 2D mesh, whose axes are r and z")
        weight = ufl.SpatialCoordinate(mesh)[0] if is_axisymmetric else 1
        degree = self._field_space(0).ufl_element().embedded_superdegree
        self.stress = stress = Stress(
            mesh, u, fluid, degree=degree, weight=weight, is_axisymmetric=is_axisymmetric
        )
        self.convection = fem.Constant(mesh, 1.0)
        dx = ufl.dx(mesh, degree=3 * degree - 1)

        # UFL differentiates these. The zero makes room in the matrix to fix the pressure's level.
        mass = (fem.Constant(mesh, 0.0) * p * weight - ufl.div(weight * u)) * q * dx
        plain = [-p * ufl.div(weight * v) * dx, mass, *_blocks(terms)]
        if (force := self._body_force(fluid)) is not None:
            plain.append(-ufl.dot(force, v) * weight * dx)
        work = stress.virtual_work(v) * weight * stress.dx
        tangent = stress.linearized_work(du, v) * weight * stress.dx
        if fluid.density:
            density = fem.Constant(mesh, fluid.density) * weight
            work += density * ufl.dot(ufl.grad(u) * u, v) * dx
            change = ufl.grad(du) * u + self.convection * ufl.grad(u) * du
            tangent += density * ufl.dot(change, v) * dx
        residual = self._by_test(plain, tests)
        jacobian = fem.forms.derivative_block(residual, self.functions, trials)
        residual[0], jacobian[0][0] = residual[0] + work, jacobian[0][0] + tangent
        jacobian = [[_unless_zero(block) for block in row] for row in jacobian]
        self.residual = compile_form(mesh.comm, residual, **options)
        self.jacobian = compile_form(mesh.comm, jacobian, **options)
        self._volumes = compile_form(mesh.comm, q * weight * dx)

    def _split(self, parts: Sequence[Any]) -> Sequence[Any]:
        return parts if len(parts) > 1 else ufl.split(parts[0])

    def _field_space(self, field: int) -> fem.FunctionSpace:
        return self.spaces[field] if len(self.spaces) > 1 else self.spaces[0].sub(field)

    def _by_test(self, forms: list[ufl.Form], tests: list[ufl.Argument]) -> list[ufl.Form]:
        """The sum of the forms in each test function."""
        sums = [ufl.Form([]) for _ in tests]
        for form in forms:
            spaces = [argument.ufl_function_space() for argument in form.arguments()]
            own = [i for i, space in enumerate(self.spaces) if spaces and space is spaces[0]]
            if len(spaces) != 1 or not own:
                cure = "write it in the unknown functions, and a test function of one's space"
                raise InputError("F", f"is a residual, as for a NonlinearProblem; {cure}")
            sums[own[0]] += ufl.replace(form, {form.arguments()[0]: tests[own[0]]})
        if missing := [i for i, form in enumerate(sums) if form.empty()]:
            raise InputError("F", f"has no equation for u[{missing[0]}]; add one")
        return sums

    def _body_force(self, fluid: Fluid) -> fem.Function | None:
        if fluid.body_force is None and fluid.gravity is None:
            return None
        dimension = self.mesh.geometry.dim
        force = fem.Function(fem.functionspace(self.mesh, ("Lagrange", 2, (dimension,))))
        points = force.function_space.tabulate_dof_coordinates()[:, :dimension]
        for key, factor in ("body_force", 1.0), ("gravity", fluid.density):
            if (field := getattr(fluid, key)) is not None:
                if (values := evaluate(field, points)).shape != points.shape:
                    raise InputError(f"fluid.{key}", f"needs {dimension} entries, as the mesh has")
                force.x.array[:] += factor * values.ravel()
        return force

    def layout(self) -> tuple[Array, Array, Array]:
        """For each of this rank's unknowns: its field, and for the pressure's two more numbers.

        Those are its value in a pressure of one, and the integral of its test function.
        """
        labels, volumes = ([fem.Function(space).x for space in self.spaces] for _ in range(2))
        ones = [fem.Function(space) for space in self.spaces]
        for field in range(len(self._split(self.functions))):
            if len(self.spaces) > 1:
                labels[field].array[:] = field
            else:
                labels[0].array[self._field_space(field).dofmap.list] = field
        block = min(len(self.spaces) - 1, 1)
        (ones[1] if block else ones[0].sub(1)).interpolate(lambda x: np.ones(x.shape[1]))
        fem.assemble_vector(volumes[block].array, self._volumes)
        volumes[block].scatter_reverse(la.InsertMode.add)
        return owned(labels), owned([each.x for each in ones]), owned(volumes)


def owned(vectors: Sequence[Any]) -> Array:
    """This rank's entries of DOLFINx's vectors, in the order of a block vector."""
    return np.concatenate([x.array[: x.index_map.size_local * x.block_size] for x in vectors])


def _as_functions(unknowns: Any) -> list[fem.Function]:
    functions = list(unknowns) if isinstance(unknowns, list | tuple) else [unknowns]
    are_functions = functions and all(isinstance(each, fem.Function) for each in functions)
    if not are_functions or (len(functions) == 1 and not functions[0].ufl_element().is_mixed):
        raise InputError("u", "should be [velocity, pressure], or a Function of a mixed space")
    if len({id(each.function_space) for each in functions}) < len(functions):
        raise InputError("u", "has two functions of one space; give one of them space.clone()")
    return functions


def _blocks(terms: Any) -> Iterator[ufl.Form]:
    """Forms of one test function each."""
    for form in terms if isinstance(terms, list | tuple) else [terms]:
        if isinstance(form, ufl.Form) and not form.empty():
            is_mixed = len(form.arguments()) > 1 and all(not a.number() for a in form.arguments())
            yield from _blocks(ufl.extract_blocks(form)) if is_mixed else [form]
        elif not (form is None or form == 0):
            raise InputError("F", f"should be a UFL form or a list of them, not {form!r:.60}")


def _unless_zero(form: ufl.Form) -> ufl.Form | None:
    return None if ufl.algorithms.expand_derivatives(form).empty() else form
