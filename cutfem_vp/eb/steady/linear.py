"""Newton's linear systems: PETSc's flexible GMRES with a block-triangular preconditioner."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.equations import Equations, Unknowns
from cutfem_vp.eb.steady.momentum import Work
from cutfem_vp.eb.steady.multigrid import multigrid
from cutfem_vp.eb.steady.packing import Packing
from cutfem_vp.eb.steady.schur import SchurInverse
from cutfem_vp.eb.vectors import multiply
from cutfem_vp.parallel import available_memory

_MOST_ITERATIONS = 200
_FIRST_BASIS = 16
"""Iterations between restarts. After a solve that restarts twice, more, as free memory allows."""
_BOTTOMS = {
    2: [(500, 40), (4_000, 100), (30_000, 150), (120_000, np.inf)],
    3: [(500, 40), (2_000, 150), (6_000, np.inf)],
}
"""How many unknowns multigrid factorizes, until a solve takes over so many iterations.

Rigid plugs that are many decades stiffer than the fluid around them need a finer coarsest grid.
"""


class _Shell:
    """A function of arrays, as the context of a PETSc matrix or preconditioner."""

    def __init__(self, function: Callable[[Array, Array], None]) -> None:
        self._function = function

    def mult(self, _owner: Any, source: PETSc.Vec, image: PETSc.Vec) -> None:
        self._function(source.array_r, image.array_w)

    apply = mult


class LinearSolver:
    """PETSc's vectors are in double precision, and the fields between them in the tangent's."""

    def __init__(self, equations: Equations, options: Mapping[str, Any], prefix: str) -> None:
        self._equations, space = equations, equations.space
        self._bottoms = iter(_BOTTOMS[space.dimension])
        self._build_multigrid()
        self._packing = Packing(equations)
        self._field = space.zeros(equations.momentum.operator.dtype)

        database = PETSc.Options(prefix)
        for key, value in options.items():
            database[key] = value
        self._schur = SchurInverse(equations, prefix)
        layout = (self._packing.size, None)
        self._matrix = PETSc.Mat().createPython(
            (layout, layout), _Shell(self._multiply), space.comm
        )
        self._ksp = PETSc.KSP().create(space.comm)
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setOperators(self._matrix)
        self._ksp.setType("fgmres")
        self._ksp.setPCSide(PETSc.PC.Side.RIGHT)
        self._bytes_per_iteration = 16 * equations.count
        self._set_basis(_FIRST_BASIS)
        self._ksp.setTolerances(max_it=_MOST_ITERATIONS)
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(_Shell(self._precondition))
        self._ksp.setFromOptions()
        self._has_own_tolerance = database.hasName("ksp_rtol")
        for key in options:
            del database[key]
        self._solution, self._load = self._matrix.createVecs()

    def _build_multigrid(self) -> None:
        equations = self._equations
        bottom_unknowns, self._patience = next(self._bottoms)
        operator, faces = equations.momentum.operator, equations.problem.faces
        self._multigrid = multigrid(operator, equations.free, faces, bottom_unknowns)

    def _set_basis(self, length: int) -> None:
        self._basis = min(length, _MOST_ITERATIONS)
        self._ksp.setGMRESRestart(self._basis)

    def _strengthen(self, iterations: int) -> None:
        """Spend more on the next solve if the last was long."""
        if iterations > self._patience:
            self._build_multigrid()
        if iterations > 2 * self._basis:
            spare = available_memory(self._equations.space.comm) / 2 / self._bytes_per_iteration
            self._set_basis(min(iterations, self._basis + int(spare)))

    def close(self) -> None:
        self._schur.close()
        for each in self._ksp, self._matrix, self._solution, self._load:
            each.destroy()

    def solve(self, residual: Unknowns, tolerance: float) -> tuple[Unknowns, int]:
        """The change that cancels the residual to a relative tolerance, and the iterations."""
        self._strengthen(self._ksp.getIterationNumber())
        self._update()
        if not self._has_own_tolerance:
            self._ksp.setTolerances(rtol=tolerance)
        self._field[:] = residual.field
        rounded = Unknowns(self._field, residual.pressure, residual.motions)
        self._packing.pack(rounded, self._load.array_w, forces=True)
        self._load.scale(-1)
        self._ksp.solve(self._load, self._solution)
        return self._change(self._solution.array_r), self._ksp.getIterationNumber()

    def _change(self, vector: Array) -> Unknowns:
        """Its field lasts until the next call."""
        change = self._packing.unpack(vector, self._field, forces=False)
        self._equations.space.add_overlaps(change.field)
        self._equations.pressures.add_overlaps(change.pressure)
        return change

    def _update(self) -> None:
        self._equations.momentum.update_matrices()
        diagonals = self._multigrid.update(), self._schur.update()
        self._find_body_modes()
        self._packing.rescale(*diagonals, np.diag(self._mode_stiffness))

    def _multiply(self, source: Array, image: Array) -> None:
        self._packing.pack(self._equations.jacobian(self._change(source)), image, forces=True)

    def _precondition(self, source: Array, image: Array) -> None:
        """Pressure first, then the velocity that answers what is left."""
        equations, pressures = self._equations, self._equations.pressures
        load = self._packing.unpack(source, self._multigrid.load, forces=True)
        pressure = pressures.zeros()
        pressure[pressures.owned] = -self._schur(load.pressure[pressures.owned])
        equations.pockets.level(pressures.add_overlaps(pressure))
        left = Work(load.field, np.zeros_like(load.motions))
        equations.divergence.add_gradient(-pressure, left)
        if self._modes:
            load.motions += equations.faces.reaction(left)
        multiply(load.field, load.field, equations.free)
        if self._modes:
            load.field = equations.space.add_overlaps(load.field.copy())
        change = Unknowns(self._multigrid.cycle(), pressure, np.zeros_like(load.motions))
        if self._modes:
            self._move_bodies(load, change)
        self._packing.pack(change, image, forces=False)

    def _move_bodies(self, load: Unknowns, change: Unknowns) -> None:
        """Add the body modes that balance what the change leaves of the load."""
        lefts = [
            self._inner(mode, load) - self._inner(image, change) for mode, image in self._modes
        ]
        amounts = np.linalg.solve(self._mode_stiffness, lefts)
        for (mode, _), amount in zip(self._modes, amounts, strict=True):
            change.field += amount * mode.field
            change.motions += amount * mode.motions

    def _inner(self, first: Unknowns, second: Unknowns) -> float:
        free = self._equations.motions.free
        rigid = (first.motions.ravel() @ free) @ (second.motions.ravel() @ free)
        return self._equations.space.dot(first.field, second.field) + float(rigid)

    def _find_body_modes(self) -> None:
        """Each free motion with the flow that it drags along, and the forces that this takes."""
        equations = self._equations

        def respond(field: Array, motions: Array) -> Unknowns:
            work = equations.stiffness(field.astype(self._field.dtype), motions)
            forces, reaction = equations.summed(work)
            return Unknowns(equations.free * forces.astype(float), np.zeros(0), reaction)

        self._modes = []
        for motions in equations.motions.free_modes:
            field = equations.space.zeros()
            for _ in range(2):
                self._multigrid.load[:] = equations.space.keep_owned(respond(field, motions).field)
                field -= equations.free * self._multigrid.cycle()
            self._modes.append((Unknowns(field, np.zeros(0), motions), respond(field, motions)))
        products = [self._inner(mode, image) for mode, _ in self._modes for _, image in self._modes]
        self._mode_stiffness = np.reshape(products, (len(self._modes),) * 2)
