"""The terms of a step in time: the fluid's acceleration, and the bodies' own.

See `timeline/steps` for the rule. The first is Re (rate u + past - drift . grad u, v).
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.term import Stage, Term
from cutfem_vp.eb.steady.forms.vectors import Sums, Unknowns
from cutfem_vp.eb.steady.problem.motions import Motions
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.timeline.steps import Level, Step

_POINTS = 1 << 17
"""So many are sampled at once."""


class Past:
    """The levels' velocities at the fluid's points: [packet, component, lane] for each batch."""

    def __init__(self, cutting: Cutting, motions: Motions) -> None:
        self._cutting, self._motions = cutting, motions
        self._known: dict[Level, list[Array]] = {}
        self.drift: list[Array] | None = None

    def values(self, state: Unknowns) -> list[Array]:
        rigid, batches = self._motions.velocities(state.motions), self._cutting.batches
        return [batch.strain_jets(state.field, rigid)[:, :, 0].copy() for batch in batches]

    def remember(self, level: Level, state: Unknowns) -> None:
        """Of a level that was solved on this grid, which then need not be sampled."""
        self._known[level] = self.values(state)

    def take(self, step: Step) -> None:
        """Collective."""
        self._step, batches, problem = step, self._cutting.batches, self._cutting.problem
        self._known = {level: known for level, known in self._known.items() if level in step.levels}
        if not (unknown := [level for level in step.levels if level not in self._known]):
            return
        parts = [batch.points() for batch in batches]
        points = problem.physical(np.vstack([np.zeros((0, problem.dimension)), *parts]))
        comm, found = self._cutting.space.comm, []
        count = max(comm.allgather(1 + len(points) // _POINTS))
        for some in np.array_split(points, count):
            moves = [step.drift(some)] if step.origins else []
            found.append([*(step.velocity(some, level, comm) for level in unknown), *moves])
        ends, fields = np.cumsum([len(part) for part in parts], dtype=int), []
        for values in (
            np.concatenate(found, axis=1)[..., problem.frame.order] / problem.scales.speed
        ):
            pairs = zip(batches, np.split(values, ends), strict=False)
            fields.append([np.ascontiguousarray(batch.in_lanes(rows)) for batch, rows in pairs])
        self._known |= zip(unknown, fields, strict=False)
        self.drift = fields[-1] if step.origins else None

    def combined(self, weights: Array) -> list[Array]:
        levels = zip(*(self._known[level] for level in self._step.levels), strict=True)
        return [np.tensordot(weights, each, 1) for each in levels]

    def components(self) -> Array:
        """Marks those in which this rank's fluid has moved."""
        marks = (values.any(axis=(0, 2)) for each in self._known.values() for values in each)
        return np.any([np.zeros(self._cutting.problem.components, bool), *marks], axis=0)


class Acceleration:
    """The part of `Inertia` that a step in time adds."""

    def __init__(self, step: Step, past: Past, problem: Problem) -> None:
        rate, self._reynolds = problem.scales.rate, problem.reynolds
        self._rate, self._past = step.rate / rate, past.combined(step.weights / rate)
        self._drift = past.drift

    def force(self, number: int, jets: Array, masses: Array, transport: Array) -> Array:
        """At the points of the batch of that number. Its tangent is added to their `transport`."""
        masses = self._reynolds * masses
        change = self._rate * jets[:, :, 0] + self._past[number]
        for component in range(jets.shape[1]):
            transport[:, component, 1 + component] += self._rate * masses[:, 0]
        if self._drift is not None:
            change -= np.einsum("pijl,pjl->pil", jets[:, :, 1:], self._drift[number])
            transport[:, :, 0] -= masses * self._drift[number]
        return masses * change


class BodyInertia(Term):
    """Their motions are unknowns beside the fluid's, so no ratio of densities is unstable."""

    def __init__(self, motions: Motions) -> None:
        self._motions = motions

    def add_tangent(self, change: Unknowns, out: Sums) -> None:
        out.motions += np.einsum("bmn,bn->bm", self._motions.masses, change.motions)

    def add_residual(self, state: Unknowns, stage: Stage, out: Sums) -> None:
        out.motions += self._motions.inertial_loads(state.motions)
