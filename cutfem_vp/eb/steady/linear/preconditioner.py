"""The block-triangular preconditioner: the pressure, the velocity, the free bodies, the drives."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.jacobian import Jacobian
from cutfem_vp.eb.steady.forms.vectors import Local, Unknowns
from cutfem_vp.eb.steady.linear.commutator import Commutator
from cutfem_vp.eb.steady.linear.schur import Fluidity, Lubrication
from cutfem_vp.eb.steady.multigrid.cycle import multigrid

_PATIENCE = 14
"""After a solve of more iterations than this, passages are taken to be narrow."""
_BOTTOMS = {
    2: [(500, 40), (4_000, 100), (30_000, 150), (120_000, np.inf)],
    3: [(250, 40), (2_000, 80), (6_000, np.inf)],
}
"""How many unknowns multigrid factorizes, until a solve takes over so many iterations.

Rigid plugs that are many decades stiffer than the fluid around them need a finer coarsest grid.
A wall that slips starts with the second, which can halve its Krylov steps.
"""


class Drift(Enum):
    """How far the tangent has moved since the last solve."""

    NEW_STAGE = auto()
    LARGE = auto()
    SLIGHT = auto()


@dataclass
class Strength:
    """What the preconditioner has turned out to need. A finer grid starts with as much."""

    lubrication: bool = False
    bottom: int = 0

    def follow(self, iterations: int, dimension: int) -> None:
        if self.lubrication and iterations > _BOTTOMS[dimension][self.bottom][1]:
            self.bottom += 1
        self.lubrication |= iterations > _PATIENCE


class Preconditioner:
    def __init__(
        self, jacobian: Jacobian, cutting: Cutting, prefix: str, strength: Strength
    ) -> None:
        self._jacobian, self._cutting = jacobian, cutting
        self._prefix, self._strength = prefix, strength
        has_pressure = jacobian.space.comm.allreduce(int(jacobian.active.any())) > 0
        # In a step the mass outweighs convection, and lubrication is what that needs.
        is_steady = cutting.problem.step is None
        is_inertial = has_pressure and is_steady and cutting.problem.has_strong_inertia
        self._schur = (
            Commutator(jacobian, prefix) if is_inertial else Fluidity(jacobian, cutting, prefix)
        )
        self._may_lubricate, self._bottom = has_pressure and not is_inertial, -1
        self._lubrication: Lubrication | None = None
        self._followed: tuple[int, ...] = ()
        """The checksum of the tangent that the finest grid has."""
        self._coarse_grids_lag = False
        level = jacobian.pockets.remove_means(1.0 * jacobian.active).round()
        has_outlet = any(border.has_pressure for border in cutting.problem.case.borders)
        self._levels = [level] * (has_outlet and jacobian.nodes.dot(level, level) > 0)
        """Pressures that are found as a drive is. The first is uniform behind outlets, so no solve
        adds a leak. The rest carry a given flow rate along a duct, as its drive alone cannot."""

    def _strengthen(self, last_iterations: int) -> bool:
        """Returns whether any part is new."""
        jacobian, problem, strength = self._jacobian, self._cutting.problem, self._strength
        strength.follow(last_iterations, problem.dimension)
        if is_new := self._bottom != strength.bottom:
            self._bottom, rung = strength.bottom, max(strength.bottom, problem.has_stiff_walls)
            unknowns = _BOTTOMS[problem.dimension][rung][0]
            is_hard = strength.bottom > 0 or problem.has_strong_inertia
            marks = jacobian.free, jacobian.dirichlet.held, self._cutting.stiff_cells(is_hard)
            self._multigrid = multigrid(jacobian.momentum.operator, *marks, unknowns)
        if strength.lubrication and self._may_lubricate and self._lubrication is None:
            self._lubrication = Lubrication(jacobian, self._cutting, self._prefix)
            return True
        return is_new

    @property
    def load(self) -> Array:
        """Where the field of the next load is to be put."""
        return self._multigrid.load

    def update(self, last_iterations: int, drift: Drift, transposed: bool) -> tuple[Array, ...]:
        """Follow the tangent, in the cut cells too, and return each kind of unknown's diagonal.

        The costly parts are kept while solves are short, or the tangent stays as it is.
        """
        is_stronger, momentum = self._strengthen(last_iterations), self._jacobian.momentum
        is_new, tangent = is_stronger or drift is Drift.NEW_STAGE, momentum.checksum()
        is_slight = drift is Drift.SLIGHT and not is_new and last_iterations <= _PATIENCE
        has_moved = is_stronger or tangent != self._followed
        if has_moved or (self._coarse_grids_lag and not is_slight):
            self._of_field = self._multigrid.update(momentum.cell_matrices(), is_slight)
            self._followed, self._coarse_grids_lag = tangent, is_slight
        if has_moved:
            self._of_pressure = self._schur.update(self._of_field)
        if self._lubrication and (is_new or last_iterations > _PATIENCE):
            self.load[:] = self._lubrication.unit_force
            response = self._jacobian.free * self._multigrid.cycle().astype(float)
            falls = self._lubrication.update(self._jacobian.space.constrain(response))
            self._levels[1:] = falls if self._levels else []
        with momentum.turned(transposed):
            self._find_body_modes()
            self._find_drive_modes()
        of_drives = np.diag(self._drive_compliance)[: len(self._jacobian.drives)]
        of_few = np.append(np.diag(self._mode_stiffness), of_drives)
        return self._of_field, self._of_pressure, of_few

    def close(self) -> None:
        self._schur.close()
        if self._lubrication:
            self._lubrication.close()

    def __call__(self, load: Unknowns) -> Unknowns:
        """From the local part of a load, which is spent."""
        change = self._without_drives(load)
        if self._drive_modes:
            sources = [self._jacobian.nodes.dot(level, load.pressure) for level in self._levels]
            works = [self._inner(unit, change) for unit, _ in self._drive_modes]
            amounts = np.linalg.solve(
                self._drive_compliance, works - np.append(load.drives, sources)
            )
            change.drives, rises = np.split(amounts, [len(load.drives)])
            change.pressure += sum(map(np.multiply, rises, self._levels))
            for (_, mode), amount in zip(self._drive_modes, amounts, strict=True):
                change.field -= amount * mode.field
                change.motions -= amount * mode.motions
        return change

    def _without_drives(self, load: Unknowns) -> Unknowns:
        jacobian, nodes = self._jacobian, self._jacobian.nodes
        pressure = self._schur(load.pressure)
        if self._lubrication:
            self._lubrication.add(load.pressure, pressure)
        pressure = jacobian.pockets.remove_means(nodes.halo.combine(-pressure))
        left = Local(load.field, np.zeros(jacobian.motions.fields.shape[:3]))
        jacobian.divergence.add_gradient(nodes.constrain(-pressure), left)
        jacobian.space.condense(left.field)
        if self._modes:
            load.motions += jacobian.dirichlet.reaction(left)
        load.field *= jacobian.free
        if self._modes:
            load.field = jacobian.space.halo.combine(load.field.copy())
        change = Unknowns(self._multigrid.cycle(), pressure, np.zeros_like(load.motions))
        if self._modes:
            self._move_bodies(load, change)
        return change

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
        free = self._jacobian.motions.free
        rigid = (first.motions.ravel() @ free) @ (second.motions.ravel() @ free)
        return self._jacobian.space.dot(first.field, second.field) + float(rigid)

    def _find_drive_modes(self) -> None:
        """The residual of a unit of each drive, and the velocity that answers it."""
        jacobian, self._drive_modes = self._jacobian, []
        pushes = [
            (Local(d.local.field.copy(), d.local.rigid), d.on_bodies) for d in jacobian.drives
        ]
        for level in self._levels:
            pushes.append((sums := jacobian.no_sums(), sums.motions))
            jacobian.divergence.add_gradient(jacobian.nodes.constrain(level.copy()), sums)
        for local, on_bodies in pushes:
            forces, reaction = jacobian.forces(local)
            unit = Unknowns(jacobian.free * forces, np.zeros(0), reaction + on_bodies)
            self.load[:] = jacobian.space.keep_owned(unit.field.copy())
            load = Unknowns(self.load, jacobian.nodes.zeros(1), unit.motions.copy())
            mode = self._without_drives(load)
            mode.field = mode.field.copy()
            self._drive_modes.append((unit, mode))
        modes = self._drive_modes
        products = [self._inner(unit, mode) for unit, _ in modes for _, mode in modes]
        self._drive_compliance = np.reshape(products, (len(modes),) * 2)

    def _find_body_modes(self) -> None:
        """Each free motion with the flow that it drags along, and the forces that this takes."""
        jacobian = self._jacobian

        def respond(field: Array, motions: Array) -> Unknowns:
            change = Unknowns(field.astype(self.load.dtype), jacobian.nodes.zeros(1), motions)
            forces, reaction = jacobian.forces(jacobian.stiffness(jacobian.complete(change)))
            return Unknowns(jacobian.free * forces.astype(float), np.zeros(0), reaction)

        self._modes = []
        for motions in jacobian.motions.free_modes:
            field = np.zeros(self.load.shape)
            for _ in range(2):
                self.load[:] = jacobian.space.keep_owned(respond(field, motions).field)
                field -= jacobian.free * self._multigrid.cycle()
            self._modes.append((Unknowns(field, np.zeros(0), motions), respond(field, motions)))
        products = [self._inner(mode, image) for mode, _ in self._modes for _, image in self._modes]
        self._mode_stiffness = np.reshape(products, (len(self._modes),) * 2)
