"""What the bodies' motions add to the constraint, for each hat q and each affine velocity V.

    interior = (grad q, phi_b V) - <q, phi_b V . n> on outlets,    wall = <q, V . n> on body b

Wall integrals come from the volume's quadrature, by the divergence theorem. A hat that touches one
body has wall = (grad q, V) - <q, V . n> on the box, so a rigid flow meets the constraint exactly,
and a closed body's wall terms sum to zero. A hat that touches several takes div(q phi_b V) for
each, or the wall's own points if it slips. The first and the last share what that leaves,
and `closed_bodies` mends the sums.

*Moments* are [..., i, l]: the integrals for V = e_i if l = 0, and else for e_i times coordinate l.
"""

from collections.abc import Iterator
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.lanes import packed, scratch, total
from cutfem_vp.eb.simd.threads import share_of, spread, threads_for
from cutfem_vp.eb.steady.basis.hats import hat_jets
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.cut.batches import Batch
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.closed_bodies import close_bodies


class Moments(NamedTuple):
    """Of pairs of a body and a node, which may repeat."""

    bodies: Array
    nodes: Array
    values: Array


def _joined(parts: list[Moments]) -> Moments:
    return Moments(*map(np.concatenate, zip(*parts, strict=True)))


def _summed(moments: Moments, size: int) -> Moments:
    """With each pair once."""
    pairs, places = np.unique(moments.bodies * size + moments.nodes, return_inverse=True)
    adding = sparse.csr_array(
        (np.ones(len(places)), (places, np.arange(len(places)))), (len(pairs), len(places))
    )
    shape = moments.values.shape[1:]
    values = adding @ moments.values.reshape(-1, prod(shape))
    return Moments(*np.divmod(pairs, size), values.reshape(-1, *shape))


class WallFlux:
    """`interior` and `wall` are this rank's parts, about each body's pivot; `arms` are `wall`'s."""

    def __init__(self, cutting: Cutting, nodes: Space) -> None:
        self._cutting, self._nodes, self._points = cutting, nodes, nodes.points()
        first, last = self._touching_bodies()
        bodies, at, both = self._on_unknowns(self._weighted_moments())
        interior, divergence = both[:, 0], both[:, 1]

        shared = first[at] < last[at]
        whole = self._on_unknowns(self._plain_moments(last >= 0))
        left = np.zeros((nodes.size, *interior.shape[1:]))
        left[whole.nodes] = whole.values[:, 1]
        np.subtract.at(left, at[shared], divergence[shared])
        touched = np.flatnonzero(last >= 0)
        parts = [Moments(end[touched], touched, left[touched] / 2) for end in (first, last)]
        wall = _summed(
            _joined([Moments(bodies[shared], at[shared], divergence[shared]), *parts]), nodes.size
        )
        self.interior, _ = self._about_pivots(Moments(bodies, at, interior))
        self.wall, self.arms = self._about_pivots(wall)
        close_bodies(cutting.problem, nodes, *self.wall, self.arms)

    def matrix(self, moments: Moments) -> sparse.csr_array:
        """[body, component and 1 + axis; node]."""
        problem, kinds = self._cutting.problem, np.arange(np.prod(moments.values.shape[1:]))
        stride = problem.components * (1 + problem.dimension)
        places = (
            (stride * moments.bodies[:, None] + kinds).ravel(),
            np.repeat(moments.nodes, len(kinds)),
        )
        return sparse.csr_array(
            (moments.values.ravel(), places), (stride * len(problem.collars), self._nodes.size)
        )

    def hydrostatic_load(self) -> Array:
        """[body, component, 1 + axis]. Its force is exact for the centrifugal pressure too.

        A quadratic p is the sum over the hats of q (p + grad p . (x - node) / 2), at their nodes.
        """
        problem, (_, nodes, values) = self._cutting.problem, self.wall
        points, pressure = self._points[nodes], problem.hydrostatic_pressure
        level = problem.pressure_level / problem.scales.stress  # it pushes on a pipe's bend
        terms = values * (level + pressure(points))[:, None, None]
        if problem.is_spun:
            steps = np.eye(problem.dimension) / 2
            slopes = np.column_stack([pressure(points + s) - pressure(points - s) for s in steps])
            slopes -= problem.hydrostatic_gradient[: problem.dimension]
            volumes = self._cutting.hat_volumes(self._nodes)
            # The moments leave out (q, div V), which no rigid motion has.
            shares = self._nodes.condense(volumes)[0, nodes] / np.bincount(nodes)[nodes]
            about_nodes = values[..., 1:] - values[..., :1] * self.arms[:, None]
            about_nodes += shares[:, None, None] * np.eye(problem.dimension)
            terms[..., 0] += np.einsum("pil,pl->pi", about_nodes, slopes) / 2
        return self._by_body(terms)

    def gradient_load(self, component: int) -> Array:
        """The same of a pressure that falls by one along a component. A duct's walls feel none."""
        fall = self.arms[:, component] if component < self.arms.shape[1] else 0 * self.arms[:, 0]
        return self._by_body(-self.wall.values * fall[:, None, None])

    def _by_body(self, terms: Array) -> Array:
        problem = self._cutting.problem
        sums = np.zeros((len(problem.collars), problem.components, 1 + problem.dimension))
        np.add.at(sums[:, : problem.dimension], self.wall.bodies, terms)
        return sums

    def _touching_bodies(self) -> tuple[Array, Array]:
        """The first and the last body that each unknown's hat may touch; the last may be -1."""
        nodes, (tiles, bodies) = self._nodes, np.nonzero(self._cutting.touching)
        is_solid = ~np.isin(bodies, self._cutting.problem.gases)
        tiles, bodies = tiles[is_solid], bodies[is_solid]
        slots = nodes.tile_slots[tiles]
        terms = nodes.extension[slots.ravel()].tocoo()
        count, bodies = self._cutting.touching.shape[1], bodies[terms.row // slots.shape[1]]
        ends = np.array([[-count], [-1]]).repeat(nodes.size, axis=1)
        np.maximum.at(ends[0], terms.col, -bodies)
        np.maximum.at(ends[1], terms.col, bodies)
        nodes.halo.combine(ends, np.maximum)
        return -ends[0], ends[1]

    def _all_batches(self) -> Iterator[tuple[Batch, Array | None, bool]]:
        """Each with its outward normal if it is on a face, port or gas, and if that is open."""
        cutting = self._cutting
        yield from ((batch, None, False) for batch in cutting.batches)
        for side in cutting.problem.frame.sides:
            normal = side.outward * np.eye(cutting.problem.dimension)[side.axis]
            for batch in cutting.sides.get((side.axis, side.side), ()):
                yield batch, normal, side.is_outlet
        for axis in cutting.problem.frame.across_seam:
            normal = -np.eye(cutting.problem.dimension)[axis]
            yield from ((batch, normal, False) for batch in cutting.sides[axis, 0])
        yield from ((port.batch, port.normal, port.is_open) for port in cutting.ports)
        yield from ((batch, normals, True) for _, batch, normals in cutting.surfaces)

    def _weighted_moments(self) -> list[Moments]:
        found = []
        on_walls = [(layer, None, False) for layer in self._cutting.body_layers]
        for batch, normal, is_outlet in [*self._all_batches(), *on_walls]:
            if (blended := batch.blended) is not None and len(blended.packets):
                jets = blended.shares[:, : 1 + self._nodes.grid.dimension]
                found.append(
                    self._integrate(batch, blended.packets, blended.bodies, jets, normal, is_outlet)
                )
        return found

    def _plain_moments(self, is_touching: Array) -> list[Moments]:
        """Those of phi = 1, on the tiles under the hats that touch a wall."""
        wanted = (self._nodes.extension @ (1.0 * is_touching) > 0)[self._nodes.tile_slots].any(
            axis=1
        )
        found, one = [], np.eye(1 + self._nodes.grid.dimension, 1)
        for batch, normal, _ in self._all_batches():
            if len(packets := np.flatnonzero(wanted[batch.tiles])):
                found.append(self._integrate(batch, packets, 0 * packets, one[None], normal, False))
        return found

    def _integrate(
        self,
        batch: Batch,
        packets: Array,
        bodies: Array,
        jets: Array,
        normal: Array | None,
        is_outlet: bool,
    ) -> Moments:
        """values[pair, kind] about the pair's node: `interior`, and the whole divergence."""
        grid, tiles = self._nodes.grid, batch.tiles[packets]
        if normal is not None:
            outward = normal[packets] if normal.ndim > 1 else normal[None, :, None]
            jets = jets[:, :1] * np.insert(-outward, 0, 0, axis=1)
        starts = np.flatnonzero(np.diff(tiles + len(grid) * bodies, prepend=-1, append=-1))
        out = np.empty((len(starts) - 1, 2**grid.dimension, 2, grid.dimension, 1 + grid.dimension))
        weighted = np.ascontiguousarray(jets * batch.volumes[packets, None])
        _fill_moments(
            threads_for(out.size),
            starts,
            batch.places()[packets],
            grid.widths[tiles],
            weighted,
            out,
        )
        out[:, :, 1] += out[:, :, 0]
        if is_outlet:
            out[:, :, 0] = out[:, :, 1]
        slots = self._nodes.tile_slots[tiles[starts[:-1]]]
        found = Moments(
            np.repeat(bodies[starts[:-1]], slots.shape[1]),
            slots.ravel(),
            out.reshape(-1, *out.shape[2:]),
        )
        return _summed(found, self._nodes.size)

    def _on_unknowns(self, parts: list[Moments]) -> Moments:
        """Moved from hanging nodes to those that they hang from."""
        nodes, problem, dimension = self._nodes, self._cutting.problem, self._nodes.grid.dimension
        none = Moments(
            np.zeros(0, int), np.zeros(0, int), np.zeros((0, 2, dimension, 1 + dimension))
        )
        bodies, slots, values = _joined([none, *parts])
        terms = nodes.extension[slots].tocoo()
        values = values[terms.row] * terms.data[:, None, None, None]
        offsets = self._points[slots[terms.row]] - self._points[terms.col]
        offsets -= problem.frame.periodic * problem.upper * np.round(offsets / problem.upper)
        values[..., 1:] += values[..., :1] * offsets[:, None, None]
        return _summed(Moments(bodies[terms.row], terms.col, values), nodes.size)

    def _about_pivots(self, moments: Moments) -> tuple[Moments, Array]:
        arms, values = (
            np.empty((len(moments.nodes), self._nodes.grid.dimension)),
            moments.values.copy(),
        )
        for body in np.unique(moments.bodies).tolist():
            own = moments.bodies == body
            arms[own] = self._cutting.problem.arms(body, self._points[moments.nodes[own]])
        values[..., 1:] += values[..., :1] * arms[:, None]
        return moments._replace(values=values), arms


@spread
def _fill_moments(
    piece: int, pieces: int, starts: Array, places: Array, widths: Array, jets: Array, out: Array
) -> None:
    """out[run, corner, kind]: the moments of phi grad q, and of q grad phi, about the corner."""
    dimension, hats, sums = places.shape[1], scratch(out, (8, 4)), scratch(out, (8, 2, 3, 4))
    for run in range(*share_of(len(out), piece, pieces)):
        for entry in range(192):
            sums[0, 0, 0, entry] = 0
        for packet in range(starts[run], starts[run + 1]):
            t, phi = packed(places, out)[packet], packed(jets, out)[packet]
            hat_jets(t, widths[packet], dimension, hats)
            for corner in range(1 << dimension):
                for i in range(dimension):
                    first, second = phi[0] * hats[corner, 1 + i], phi[1 + i] * hats[corner, 0]
                    sums[corner, 0, i, 0] += first
                    sums[corner, 1, i, 0] += second
                    for j in range(dimension):
                        arm = (t[j] - (corner >> j & 1)) * widths[packet, j]
                        sums[corner, 0, i, 1 + j] += first * arm
                        sums[corner, 1, i, 1 + j] += second * arm
        for corner in range(1 << dimension):
            for kind in range(2):
                for i in range(dimension):
                    for j in range(1 + dimension):
                        out[run, corner, kind, i, j] = total(sums[corner, kind, i, j])
