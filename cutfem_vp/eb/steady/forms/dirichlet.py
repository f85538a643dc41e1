"""Dirichlet conditions on the faces of the box: fitting the splines there to given velocities."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.hierarchy.keys import distinct
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.basis.splines import values_at
from cutfem_vp.eb.steady.cut.batches import CellBatch
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.vectors import Local
from cutfem_vp.eb.steady.problem.frame import Side
from cutfem_vp.eb.steady.problem.motions import Motions
from cutfem_vp.parallel import together


class Dirichlet:
    """The constrained coefficients are fixed values, plus `lifts` times the bodies' motions.

    The second part cancels the rigid velocity where a body's collar reaches a face. A motion that
    respects a mirror has nothing to cancel on it, so those coefficients stay zero.
    """

    def __init__(self, cutting: Cutting, motions: Motions) -> None:
        self._cutting, self._space, self._motions = cutting, cutting.space, motions
        self._on_sides = {side: _held_on(cutting, side) for side in cutting.problem.frame.sides}
        self.held = np.zeros((cutting.problem.components, cutting.space.size), bool)
        """[component, slot]: marks the unknowns that are prescribed."""
        for side, slots in self._on_sides.items():
            self.held[np.ix_(side.dirichlet, slots)] = True
        self.fit()

    def fit(self) -> None:
        """To the velocities at the problem's time."""
        cutting, motions, problem = self._cutting, self._motions, self._cutting.problem
        self.given: dict[Side, list[Array]] = {}
        """The velocity at the `points` of each batch on a face."""
        with together(self._space.comm):  # a user's functions run here
            for side in problem.frame.sides:
                if any(side.dirichlet) and not side.is_mirror:
                    batches = cutting.sides[side.axis, side.side]
                    self.given[side] = [
                        problem.side_velocity(side, batch.points()) for batch in batches
                    ]
        fits = [
            _FaceFit(cutting, side, self._on_sides[side], given, motions)
            for side, given in self.given.items()
        ]
        none = np.zeros(0, int), np.zeros((0, 1 + motions.modes.shape[1]))
        fitted = [each for c in range(problem.components) for each in self._fit_component(c, fits)]
        indices, columns = map(np.concatenate, zip(none, *fitted, strict=True))
        self.indices, first = np.unique(indices, return_index=True)
        self._values = columns[first, 0]
        self.lifts = sparse.csr_array(columns[first, 1:]) @ sparse.csr_array(motions.modes.T)
        self._has_lifts = self._space.comm.allreduce(self.lifts.nnz) > 0

    def impose(self, field: Array, motions: Array, homogeneous: bool = False) -> None:
        """Set the constrained coefficients, and then the hanging ones."""
        field.reshape(-1)[self.indices] = self.lifts @ motions.ravel() + (
            0 if homogeneous else self._values
        )
        self._space.constrain(field)

    def reaction(self, condensed: Local) -> Array:
        """The equation of each rigid motion together with its lift, summed over the ranks."""
        return total(self._space.comm, self._motions.loads(condensed.rigid)) + self.lifted(
            condensed.field
        )

    def lifted(self, local: Array) -> Array:
        """What the lifts take from the local part of the splines' equations, over all ranks."""
        if not self._has_lifts:
            return np.zeros((len(self._motions.fields), 6))
        return total(
            self._space.comm, (local.reshape(-1)[self.indices] @ self.lifts).reshape(-1, 6)
        )

    def _fit_component(
        self, component: int, fits: list["_FaceFit"]
    ) -> Iterator[tuple[Array, Array]]:
        """Where faces meet, the one that the flow passes through decides; then walls at rest."""
        done, done_values = np.zeros(0, int), np.zeros((0, 1 + self._motions.modes.shape[1]))
        mirrors = [
            s for s in self._cutting.problem.frame.sides if s.is_mirror and s.dirichlet[component]
        ]
        fits = [fit for fit in fits if fit.side.dirichlet[component]]
        for fit in sorted(fits, key=lambda fit: (fit.side.axis != component, fit.is_moving)):
            _, here, there = np.intersect1d(fit.keys, done, return_indices=True)
            values, known = (
                np.zeros((len(fit.keys), done_values.shape[1])),
                np.zeros(len(fit.keys), bool),
            )
            values[here], known[here] = done_values[there], True
            for mirror in mirrors:
                known |= self._space.on_face(mirror.axis, mirror.side, fit.keys)
            fit.fill(component, known, values)
            done, done_values = np.append(done, fit.keys), np.vstack([done_values, values])
            yield component * self._space.size + fit.slots, values[fit.places]


def _held_on(cutting: Cutting, side: Side) -> Array:
    """Collective: the slots of a side's unknowns, but for those whose part of it a solid covers.

    They may reach the fluid beyond a thin wall, and if held would take away its shear.
    """
    problem, space = cutting.problem, cutting.space
    slots = np.flatnonzero(space.on_face(side.axis, side.side) & space.is_unknown)
    if side.is_mirror:
        return slots
    wet_areas = space.zeros(problem.components)
    for batch in cutting.sides[side.axis, side.side]:
        areas = batch.no_fluxes(problem.components)
        areas[:, 0, 0] = batch.volumes
        batch.integrate(areas, wet_areas)
    dry = slots[space.assemble(wet_areas, odd=())[0, slots] == 0]
    solids = np.setdiff1d(np.arange(len(problem.collars)), problem.gases)
    return np.setdiff1d(slots, dry[problem.distance(space.points()[dry], solids) < 0])


class _FaceFit:
    """The unknowns on one face, by their `keys` over all ranks, and the velocity wanted there."""

    def __init__(
        self, cutting: Cutting, side: Side, slots: Array, given: list[Array], motions: Motions
    ) -> None:
        self.side, self._space, self._batches = (
            side,
            cutting.space,
            cutting.sides[side.axis, side.side],
        )
        self.is_moving = side.face is not None and side.face.condition.value is not None
        space, components = self._space, cutting.problem.components
        self.slots = slots
        self.keys = distinct(np.concatenate(space.comm.allgather(space.keys[self.slots])))
        self.places = np.searchsorted(self.keys, space.keys[self.slots])
        none = np.zeros(0), np.zeros(0), np.zeros((0, components, 1 + motions.modes.shape[1]))
        parts = [
            _targets(batch, each, motions) for batch, each in zip(self._batches, given, strict=True)
        ]
        self._areas, self._weights, self._targets = map(
            np.concatenate, zip(none, *parts, strict=True)
        )
        self._collocations: dict[bool, sparse.csr_array] = {}
        """By whether a component is odd."""

    def fill(self, component: int, known: Array, values: Array) -> None:
        """Collective: fill in the unknown rows of `values`, so that w c is closest to the targets.

        The error is made orthogonal to the splines, which sum to one: the flow rate is exact.
        """
        over_ranks, targets = self._space.comm.allreduce, self._targets[:, component]
        firsts = over_ranks(list(targets[:1]))
        values[~known] = firsts[0] if firsts else 0
        if not firsts or known.all():
            return
        is_uniform = (targets == firsts[0]).all() and (values == firsts[0]).all()
        if not over_ranks(int(not is_uniform or (self._weights < 1).any())):
            return
        values[~known] = 0
        if (is_odd := component in self._space.odd) not in self._collocations:
            picking = np.ones(len(self.slots)), (self.slots, self.places)
            picks = sparse.csr_array(picking, (self._space.size, len(self.keys)))
            rows = [sparse.csr_array((0, self._space.size)), *map(_collocation, self._batches)]
            extension = self._space.extension_of(component) @ picks
            self._collocations[is_odd] = sparse.vstack(rows, format="csr") @ extension
        collocation = self._collocations[is_odd]
        tests = collocation.T[~known] * self._areas
        comm = self._space.comm
        mass, loads = map(comm.reduce, ((tests * self._weights) @ collocation, tests @ targets))
        fitted = None if mass is None or loads is None else _fit(mass, loads, known, values)
        values[~known] = comm.bcast(fitted)


def _fit(mass: sparse.csr_array, loads: Array, known: Array, values: Array) -> Array:
    square = mass[:, ~known]
    diagonal = square.diagonal()
    # Splines that miss the fluid, or all but miss it, stay near zero.
    square += sparse.diags_array(1e-12 * diagonal + 1e-14 * diagonal.max() + 1e-300)
    return splu(square.tocsc()).solve(loads - mass @ values)


def _targets(batch: CellBatch, given: Array, motions: Motions) -> tuple[Array, Array, Array]:
    """The areas, w, and [point, component]: the given velocity, and then minus each mode's."""
    real, blended = batch.volumes > 0, batch.blended
    assert blended is not None
    rigid = np.zeros((*real.shape, given.shape[1], motions.modes.shape[1]))
    if batch.lift is not None:
        given = given - batch.lift[:, :, 0].mT[real]
    if len(blended.packets):
        modes = motions.fields @ motions.modes.reshape(len(motions.fields), 1, 6, -1)
        arms = blended.shares[:, :1] * np.insert(blended.arms, 0, 1, axis=1)
        np.add.at(rigid, blended.packets, np.einsum("pal,piam->plim", arms, modes[blended.bodies]))
    return batch.volumes[real], blended.weights[:, 0][real], np.dstack([given, -rigid[real]])


def _collocation(batch: CellBatch) -> sparse.csr_array:
    """[point, slot]."""
    packets, lanes = np.nonzero(batch.volumes)
    cells = batch.cells.part(np.searchsorted(batch.arrays.first, packets, side="right") - 1)
    space: Space = batch.space
    values = np.ones((len(packets), 1))
    for axis in reversed(range(space.grid.dimension)):
        along = values_at(
            space.grid.polynomials[cells.lines[:, axis], 0],
            batch.places()[packets, axis, lanes, None],
        )
        values = (values[:, :, None] * along[:, None]).reshape(len(packets), -1)
    pointers = values.shape[1] * np.arange(len(packets) + 1)
    return sparse.csr_array(
        (values.ravel(), cells.slots().ravel(), pointers), (len(packets), space.size)
    )
