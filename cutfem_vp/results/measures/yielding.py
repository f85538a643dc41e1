"""Where the fluid has yielded."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.case import Case
from cutfem_vp.errors import InputError
from cutfem_vp.results.fields import Fields
from cutfem_vp.results.grids import lattices
from cutfem_vp.results.grids.layout import Layout
from cutfem_vp.results.grids.nodes import Nodes
from cutfem_vp.results.measures.probing import layout_of, shared
from cutfem_vp.results.plugs import MECHANISM_DELTA
from cutfem_vp.results.solution import Solution

SOLID, UNYIELDED, YIELDED = range(3)

_MOST_SAMPLES = 2_000_000


def bingham_number(case: Case) -> float:
    return case.fluid.yield_limit / case.reported_scales.stress


def choose_delta(case: Case, delta: float | None = None) -> float:
    """How far above the yield stress fluid counts as yielded: plugs converge too slowly for 0.

    The default is the paper's 1e-3. At large Bi even flowing fluid is only about 1 / Bi above the
    yield stress, so there it shrinks.
    """
    if delta is None:
        return 0.5 / max(bingham_number(case), 500)
    if not -1 < delta < np.inf:
        raise InputError("delta", f"is a small fraction of the yield stress like 1e-3, not {delta}")
    return delta


def delta_of(result: Solution, delta: float | None = None) -> float:
    """As `choose_delta`, for a result that may be a mechanism."""
    return (
        MECHANISM_DELTA if delta is None and result.is_limit else choose_delta(result.case, delta)
    )


def states(delta: float) -> Callable[[Fields], Array]:
    """What tells solid, unyielded and yielded points apart, at (1 + delta) x the yield stress."""

    def classify(fields: Fields) -> Array:
        fluid = np.where(fields.yield_deviation > delta, YIELDED, UNYIELDED)
        return np.where(fields.in_fluid, fluid, SOLID).astype(np.int8)

    return classify


@dataclass(frozen=True, eq=False)
class YieldedRegion:
    """Where the stress exceeds (1 + delta) x the yield stress. In 2D a volume is an area."""

    volume: float
    fraction: float
    """Of the fluid's volume."""
    lower: Array
    """With `upper`, the corners of the box around the region. NaN if nothing has yielded."""
    upper: Array

    @property
    def extent(self) -> Array:
        """The envelope's length along each axis."""
        return self.upper - self.lower


def yielded_region(result: Solution, delta: float) -> YieldedRegion:
    layout = layout_of(result)
    volumes, corners = np.zeros(3), np.zeros((0, layout.tree.dimension))
    for centers, widths, state, is_part in _uniform_boxes(result, layout, states(delta)):
        volumes += np.bincount(state, layout.volumes(centers, widths), minlength=3)
        centers, reach = centers[state == YIELDED], widths[state == YIELDED] / 2
        if is_part:  # only its centre was sampled, so it may reach into a wall
            reach = np.minimum(reach, result.case.distance(layout.place(centers))[:, None])
        if len(centers):
            corners = np.vstack([corners, (centers - reach).min(0), (centers + reach).max(0)])
    corners = np.vstack([copy(layout.place(corners)) for copy in layout.copies(sectors=4)])
    lower, upper = (end.reduce(corners, initial=np.nan) for end in (np.fmin, np.fmax))
    fraction = volumes[YIELDED] / (volumes[YIELDED] + volumes[UNYIELDED])
    return YieldedRegion(float(volumes[YIELDED]), float(fraction), lower, upper)


def _uniform_boxes(
    result: Solution, layout: Layout, classify: Callable[[Fields], Array]
) -> Iterator[tuple[Array, Array, Array, bool]]:
    """Centres, widths and states of boxes that fill the tree, and whether they are parts of leaves.

    A leaf is whole if its corners agree.
    """
    tree, nodes = layout.tree, Nodes(layout.tree)

    def states_at(points: Array) -> Array:
        return shared(result, layout.place(points), classify)

    points = (nodes.position(nodes.indices(some)) for some in lattices.slabs(len(nodes)))
    at_nodes, mixed = np.concatenate(list(map(states_at, points))), []
    for leaves in tree.leaves():
        state = at_nodes[nodes.corners(*nodes.cells(leaves))]
        agree = (state == state[:, :1]).all(axis=1)
        yield *tree.boxes(leaves[agree]), state[agree, 0], False
        mixed.append(leaves[~agree])
    centers, widths = tree.boxes(np.concatenate(mixed))
    counts = _parts(widths)
    for parts in np.unique(counts):
        steps = (lattices.offsets(parts, tree.dimension) + 0.5) / parts - 0.5
        chosen = np.flatnonzero(counts == parts)
        for some in (chosen[each] for each in lattices.slabs(len(chosen), len(steps))):
            middles = (centers[some, None] + widths[some, None] * steps).reshape(-1, tree.dimension)
            yield middles, np.repeat(widths[some] / parts, len(steps), 0), states_at(middles), True


def _parts(widths: Array) -> Array:
    """How many parts to cut each leaf into along an axis. Among many, the small get fewer."""
    dimension = widths.shape[1]
    sizes, most = widths.prod(axis=1) ** (1 / dimension), 12 if dimension == 2 else 4
    step = sizes.min(initial=np.inf) / most
    while True:
        parts = np.clip(np.rint(sizes / step), 1, most).astype(int)
        if np.sum(parts**dimension - 1) <= _MOST_SAMPLES:
            return parts
        step *= 1.3
