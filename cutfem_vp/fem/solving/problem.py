"""The primal-dual Newton method as a problem class, for a user's own DOLFINx script."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from mpi4py import MPI  # isort: skip (before DOLFINx and PETSc)
import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from cutfem_vp.arrays import Array, norm
from cutfem_vp.drivers.continuation import COLD, WARM
from cutfem_vp.errors import InputError, NotConvergedError
from cutfem_vp.fem.forms.matrices import apply
from cutfem_vp.fem.forms.user_forms import UserForms, owned
from cutfem_vp.fem.solving.linear import DIRECT, LinearSolveError, check_solved
from cutfem_vp.fem.solving.newton import Newton, Step
from cutfem_vp.petsc import petsc_options as lent_options
from cutfem_vp.rheology.fluid import Fluid

_SMALL = 1e-3
"""An unset regularization over the flow's mean strain rate."""
_LEAK = 0.05
"""The net inflow that is put down to the sampling of boundary values, over a usual flow rate."""
_VELOCITY, _PRESSURE = 0, 1


class ViscoplasticProblem(Newton):
    """The flow of one of the package's fluids in your own spaces, like a `NonlinearProblem`.

    It solves (stress, grad v) - (p, div v) - (q, div u) + F = 0. A fluid's `density` adds steady
    convection, and its `body_force` and `gravity` act as they do in a case.

    Args:
        fluid: Any fluid. An unset regularization is a thousandth of the flow's mean strain rate.
        u: `[velocity, pressure]`, or a function of a mixed space that begins with those two.
            Further unknowns may follow, with their equations in `F`.
        F: Further terms of the residual, linear or not: a form, or a list of forms.
        bcs: Dirichlet conditions. If nothing fixes the pressure's level, its mean is made zero.
        axisymmetric: The mesh's axes are r and z, and the measure is r dx. So must that of `F` be.
        tolerance: On Newton's step, relative to the flow.
        petsc_options: Of the linear solver, which by default is MUMPS. A `fieldsplit`
            preconditioner has the fields `0`, `1` and so on.
        form_options: `form_compiler_options`, `jit_options` and `entity_maps`, for DOLFINx.
    """

    def __init__(
        self,
        fluid: Fluid,
        u: fem.Function | Sequence[fem.Function],
        *,
        F: Any = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        axisymmetric: bool = False,
        tolerance: float = 1e-6,
        max_steps: int = 150,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "cutfem_vp_problem_",
        **form_options: Any,
    ) -> None:
        _check_fluid(fluid)
        self._given, self.u, self.bcs, self.max_steps = fluid, u, list(bcs or ()), max_steps
        self._forms = forms = UserForms(
            fluid.with_defaults(_SMALL), u, F, axisymmetric, form_options
        )
        super().__init__(forms.stress, [forms.stress], forms.convection, tolerance)
        self.history: list[Step] = []
        """The steps of the last solve."""
        self._comm, self._is_solved = forms.mesh.comm, False
        self._least_rate = 0.0
        """A slower flow only creeps, and the regularization follows it no further."""
        self._fields, self._ones, self._volumes = forms.layout()
        self._volume = self._sum(self._volumes @ self._ones)
        self._field_count = self._comm.allreduce(int(self._fields.max(initial=0)), MPI.MAX) + 1
        corners = np.vstack(self._comm.allgather(_corners(forms.mesh.geometry.x)))
        self._length = float(np.max(corners[1::2].max(axis=0) - corners[::2].min(axis=0)))
        # Ranks collect garbage at different times, so earlier problems' objects are freed only now.
        PETSc.garbage_cleanup(self._comm)
        self.A = petsc.create_matrix(forms.jacobian, kind="mpi")
        self.b, self.x = (petsc.create_vector(forms.spaces, kind="mpi") for _ in range(2))
        self.solver = PETSc.KSP().create(self._comm)
        self.solver.setOptionsPrefix(petsc_options_prefix)
        self.solver.setOperators(self.A)
        given = dict(petsc_options or {})
        self._options = (
            petsc_options_prefix,
            given,
            {} if "pc_type" in given else DIRECT | {"pc_type": "lu"},
        )
        with lent_options(*self._options):
            self.solver.setFromOptions()
        if self.solver.getPC().getType() == "fieldsplit":
            rows = np.arange(*self.A.getOwnershipRange(), dtype=PETSc.IntType)
            for field in range(self._field_count):
                own = PETSc.IS().createGeneral(rows[self._fields == field], self._comm)
                self.solver.getPC().setFieldSplitIS((str(field), own))

    @property
    def fluid(self) -> Fluid:
        """The fluid that is solved for, with its regularization filled in."""
        return self._stress.fluid

    def solve(self) -> fem.Function | Sequence[fem.Function]:
        """Solve from the present values of `u`, which may be zero, and return it.

        Raises `NotConvergedError` if that fails, and leaves the last state in `u`.
        """
        self.history, was_solved, self._is_solved = [], self._is_solved, False
        for function in self._forms.functions:
            function.x.scatter_forward()
        self._stress.evaluate()
        try:
            self.history.extend(islice(self._steps(was_solved), self.max_steps))
        except (LinearSolveError, FloatingPointError) as error:
            cure = "check that the spaces are a stable pair, and that bcs hold the fluid"
            raise NotConvergedError(f"{error}; {cure}", self.u) from None
        if not (self.history and self.history[-1].converged):
            last = f", the last of length {self.history[-1].residual:.1e}" if self.history else ""
            raise NotConvergedError(
                f"no solution in {self.max_steps} Newton steps{last}; "
                "raise max_steps, or start from an easier flow",
                self.u,
            )
        self._is_solved = True
        return self.u

    def _steps(self, was_solved: bool) -> Iterator[Step]:
        softening = 0.0 if was_solved else WARM
        if self._is_still():
            yield from self._newtonian_flows()
            softening = COLD
        elif not was_solved:
            self._take_rate(self._mean_rate())
        is_chosen = self._given.with_defaults(1.0) != self._given.with_defaults(2.0)
        while True:
            for step in self.iterate(softening):
                if not step.converged:
                    yield step
            # Near its yield stress, a fluid under loads is far slower than a Newtonian one.
            self._least_rate = max(
                self._least_rate, _SMALL * self._stress.rate * (not self._is_still())
            )
            rate = max(self._mean_rate(), self._least_rate)
            if not is_chosen or self._is_still() or 0.5 < rate / self._stress.rate < 2:
                yield step
                return
            yield Step(0.0, step.residual)
            self._take_rate(rate)
            softening = 0.0

    def _newtonian_flows(self) -> Iterator[Step]:
        """Until the viscosity is about that of the flow's own rate, which loads leave open."""
        stress = self._stress
        for _ in range(10):
            yield self._newtonian_step()
            if self._is_still():
                return
            used, rate = stress.reference_viscosity, self._mean_rate()
            self._take_rate(rate)
            if 0.5 < stress.reference_viscosity / used < 2:
                return

    def _mean_rate(self) -> float:
        stress = self._stress
        return stress.integrate(norm(stress.strain)) / stress.integrate(np.ones(1))

    def _is_still(self) -> bool:
        """Whether the fluid is at rest, or moves as one, and so has no strain rate of its own."""
        return self._stress.dissipation() <= self._round_off()

    def _take_rate(self, rate: float) -> None:
        self._stress.rate = rate
        self._stress.soften(0.0, self._given.with_defaults(_SMALL * rate))

    def _values(self) -> Array:
        return owned([function.x for function in self._forms.functions])

    def _largest(self, values: Array) -> Array:
        """Collective: the largest size in each field."""
        fields = range(self._field_count)
        own = [np.abs(values[self._fields == field]).max(initial=0.0) for field in fields]
        return np.max(self._comm.allgather(own), axis=0)

    def _levels(self) -> tuple[float, float]:
        largest = self._largest(self._values())
        return largest[_VELOCITY] / self._length, largest[_PRESSURE]

    def _least_speed(self) -> float:
        """Any less is round-off."""
        stress = self._stress
        return self._length * np.sqrt(self._round_off() / stress.integrate(stress.viscosity))

    def _step(self, damped: bool) -> float:
        """The fluid's dissipation tells nothing of a rigid motion, nor of any further unknowns."""
        residual = super()._step(damped)
        sizes = self._largest(self._values()) + 1e-300
        sizes[_VELOCITY] += self._least_speed()
        return float(max(residual, *np.delete(self._largest(self._change) / sizes, _PRESSURE)))

    def _direction(self) -> Callable[[float], None]:
        forms, start = self._forms, self._values()
        self.x.array[:] = start
        state = {"u": forms.functions, "jacobian": forms.jacobian, "bcs": self.bcs}
        blocks = self.b.getAttr("_blocks")
        petsc.assemble_residual(
            None, self.x, self.b, residual=forms.residual, _blocks=blocks, **state
        )
        petsc.assemble_jacobian(None, self.x, self.A, None, preconditioner=None, **state)
        leak = self._anchor_pressure()
        with lent_options(*self._options):
            self.solver.solve(self.b, self.x)
        check_solved(self.solver)
        self._change = -self.x.array
        is_pressure = self._fields == _PRESSURE
        start += is_pressure * self._change
        if leak is not None:
            start -= self._ones * self._sum(self._volumes @ start) / self._volume
            speed = self._largest(start + self._change)[_VELOCITY]
            if abs(leak) > _LEAK * max(speed, self._least_speed()) * self._volume / self._length:
                problem = f"carry a net flow of {leak:.3g} into a closed domain"
                raise InputError("bcs", f"{problem}; balance them, or leave an outlet without one")

        def move(fraction: float) -> None:
            self.x.array[:] = start + fraction * ~is_pressure * self._change
            self.x.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
            petsc.assign(self.x, forms.functions)
            self._stress.evaluate()

        return move

    def _sum(self, value: Any) -> float:
        return self._comm.allreduce(float(value))

    def _anchor_pressure(self) -> float | None:
        """Make the matrix regular if a uniform pressure does nothing, and give the net inflow."""
        comm, ones = self._comm, self._ones
        rough = ones * np.random.default_rng(0).random(len(ones))
        uniform, usual = (self._sum(np.abs(apply(self.A, each)).sum()) for each in (ones, rough))
        if uniform > 1e-8 * usual:
            return None
        # Sampled boundary values never balance exactly: spread what is left over the volume.
        leak = self._sum(ones @ self.b.array)
        self.b.array[:] -= leak * self._volumes / self._volume
        scale = comm.allgather(np.max(self._volumes * ones, initial=0.0))
        if comm.rank == np.argmax(scale):
            row = self.A.getOwnershipRange()[0] + int(np.argmax(self._volumes * ones))
            self.A.setValue(row, row, -max(scale) / self._stress.reference_viscosity, addv=True)
        self.A.assemble()
        return leak


def _corners(points: Array) -> Array:
    return np.array([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])


def _check_fluid(fluid: Fluid) -> None:
    if not isinstance(fluid, Fluid):
        raise InputError("fluid", f"should be one such as vp.Bingham(...), not {fluid!r:.60}")
    if fluid.flow_rate is not None:
        raise InputError("fluid.flow_rate", "is for a periodic case; drive the flow by F or bcs")
    if fluid.is_exact:
        problem = "only a case meets the exact law; give a small one, or leave it unset"
        raise InputError("fluid.regularization", problem)
    fluid.with_defaults(1.0).check_form()
