"""The form to solve in, and the first grid: the user's own, or a coarse one to refine."""

from math import prod

import numpy as np
from mpi4py import MPI

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.reductions import find_meridian, find_section
from cutfem_vp.cases.sectors import find_half_turn
from cutfem_vp.eb.hierarchy.keys import corners, decode, distinct, encode
from cutfem_vp.eb.hierarchy.tree import Tree
from cutfem_vp.eb.steady.adapt.grading import Grading
from cutfem_vp.eb.steady.adapt.layout import Layout, tile_bytes
from cutfem_vp.eb.steady.adapt.resolving import resolving
from cutfem_vp.eb.steady.adapt.stretching import stretched_edges
from cutfem_vp.eb.steady.cut.cutting import Kind, kinds_of
from cutfem_vp.eb.steady.problem.frame import Frame
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.eb.thin import check_resolution
from cutfem_vp.errors import InputError
from cutfem_vp.memory import check_memory
from cutfem_vp.results.flow import Cells

_COLLAR = 1 / 8
"""In body sizes. It must not shrink with the grid, or the method would lose its order."""
_ACROSS = {2: 12, 3: 6}
"""The fewest cells of a first grid across the box."""
_ALONG = {2: 256, 3: 48}
"""The most along any axis."""
_LARGEST_PECLET = 16
"""Of a first grid's cells. Newton's method can fail on coarser ones."""
_SAMPLED_TILES = 20_000
_AT_WALLS = np.array([1 / 4, 1 / 2])
"""Where a cell on a wall of the box is divided. A heap stops sliding on a layer of no thickness."""
_AT_SOLIDS = {2: 2, 3: 1}
"""The levels that do so on a body."""
_WIDENING = 2.0
"""The spacings that a cell gains, a surface's size away from that surface."""


def choose_frame(
    case: Case, axisymmetric: bool | None, section: bool, sector: bool = False
) -> Frame:
    """The cheapest that is exact, of those that the options allow."""
    plane = find_section(case) if section and not axisymmetric else None
    if plane is None and axisymmetric is not False:
        plane = find_meridian(
            case, bool(axisymmetric), swirl=True, key="solvers.steady.axisymmetric"
        )
    return Frame(case, plane, find_half_turn(case) if sector and plane is None else None)


def fixed_collars(case: Case, spacing: float) -> Array:
    return np.maximum(_collars(case, [wall.size for wall in case.walls]), spacing)


def adaptive_collars(case: Case) -> Array:
    """They follow a plate's width and a vessel's bore, not the thinnest part."""
    bores = [np.ptp(wall.body.shape.bounds(), axis=0).min() for wall in case.walls]
    sizes = [
        max(wall.size, bore) if wall.body.fluid_inside else wall.girth
        for wall, bore in zip(case.walls, bores, strict=True)
    ]
    return _collars(case, sizes)


def _collars(case: Case, sizes: list[float]) -> Array:
    """None passes the middle of the widest passage, where the distance has a kink."""
    middles = [wall.distance(case.wet_points).max(initial=0.0) or np.inf for wall in case.walls]
    return np.minimum(_COLLAR * np.minimum(sizes, np.max(case.upper - case.lower)), middles)


def graded_tree(problem: Problem, spacing: float, graded: bool, available: float) -> Tree:
    """A lattice with this spacing at the bodies. One that does not fit in memory is refused."""
    if any(body.is_tracked for body in problem.case.bodies):
        return _around_surfaces(problem, spacing / problem.scales.length, available)
    grading, frame, costs = (
        Grading(problem.case, problem.frame, graded),
        problem.frame,
        tile_bytes(problem),
    )

    def tree_at(spacing: float) -> Tree:
        return Tree(
            tuple((line - line[0]) / problem.scales.length for line in grading.edges(spacing)),
            frame.periodic,
        )

    def needed(spacing: float) -> float:
        """With the share of each kind of tile found from a sample of them."""
        tiles = prod(count / 2 for count in grading.counts(spacing))
        if tiles * costs[Kind.PLAIN] > 100 * available or tiles * costs.max() < available / 2:
            return tiles * costs[Kind.PLAIN]
        tree = tree_at(spacing)
        picks = np.random.default_rng(0).integers(tree.tiles, size=(_SAMPLED_TILES, tree.dimension))
        return tiles * costs[kinds_of(problem, *tree.boxes(encode(0, picks)))].mean()

    check_memory(needed, spacing, problem.case.scales.length, available, key="grid.spacing")
    return tree_at(spacing)


def _around_surfaces(problem: Problem, spacing: float, available: float) -> Tree:
    """Levels that follow the surfaces as they move, on a lattice that stays."""
    size = min(problem.case.walls[gas].size for gas in problem.gases) / problem.scales.length
    multiples = np.array(problem.frame.cell_multiples)
    depth = int(np.log2(max((problem.upper * 4 / multiples).min() / spacing / _ACROSS[2], 1)))
    counts = multiples * np.ceil(problem.upper / (spacing * 2**depth) / multiples - 1e-6).astype(
        int
    )
    edges = [np.linspace(0, *ends) for ends in zip(problem.upper, counts + 1, strict=True)]
    for side in problem.frame.sides:
        if side.face and side.face.grips and side.face.condition.type == "wall":
            end, next_to_it = edges[side.axis][[-1, -2] if side.side else [0, 1]]
            edges[side.axis] = np.union1d(edges[side.axis], end + (next_to_it - end) * _AT_WALLS)
    layout = Layout(problem, Tree(tuple(edges), problem.frame.periodic), MPI.COMM_SELF)
    solids = [index for index, body in enumerate(problem.case.bodies) if body.grips]
    finer = _AT_SOLIDS[problem.dimension] * bool(solids)
    for level in range(depth + finer):
        keys = layout.tree.leaves[layout.kinds != Kind.COVERED]
        keys = keys[decode(keys, problem.dimension)[0] == level]
        lower, widths = layout.tree.boxes(keys)
        centres, radii = lower + widths / 2, norm(widths) / 2
        wanted = 1 + _WIDENING * (problem.distance(centres, problem.gases) - radii).clip(0) / size
        wanted /= 2.0 ** (finer * (problem.distance(centres, solids) < radii))
        layout = layout.refined(keys[2.0 ** (depth - level) > wanted * (1 + 1e-9)])
    if layout.memory > available:
        raise InputError("grid.spacing", f"needs over {available / 1e9:.3g} GB; use a coarser grid")
    *_, layout = resolving(layout, available)
    return layout.tree


def coarse_tree(problem: Problem) -> Tree:
    """A lattice of cells that can be halved down to the narrowest collar."""
    frame, dimension, multiples = (
        problem.frame,
        problem.dimension,
        np.array(problem.frame.cell_multiples),
    )
    whole = problem.upper * 4 / multiples
    width = min(whole.min() / _ACROSS[dimension], _widest_for_inertia(problem))
    if len(problem.collars):
        width = problem.collars.min() * 2 ** np.floor(np.log2(width / problem.collars.min()) + 0.5)
    counts = np.ceil(np.minimum(whole / width, _ALONG[dimension]) / 4 - 1e-6).astype(int)
    edges = [
        np.linspace(0, *ends) for ends in zip(problem.upper, multiples * counts + 1, strict=True)
    ]
    is_long = (whole / width > _ALONG[dimension]) & ~np.array(frame.periodic)
    is_long[list(frame.seam or ())] = False
    for axis in np.flatnonzero(is_long & bool(problem.case.walls)).tolist():
        stretched = stretched_edges(problem, axis, width, multiples[axis])
        edges[axis] = edges[axis] if stretched is None else stretched
    return Tree(tuple(edges), frame.periodic, seam=frame.seam)


def _widest_for_inertia(problem: Problem) -> float:
    return _LARGEST_PECLET / max(problem.flow_reynolds, 1e-30)


def inherited(tree: Tree, problem: Problem, cells: Cells) -> Tree:
    """A tree refined until it is a level coarser than an earlier solve's, whatever its lattice."""
    edges = tuple((line - line[0]) / problem.scales.length for line in cells.lines)
    shift = np.zeros(tree.dimension)
    if tree.seam:  # the cells span both of its sides
        shift[tree.seam[0]] = edges[tree.seam[0]][-1] / 2
    split = [tree.split[:0], *(encode(k, each // 2) for k, each in enumerate(cells.halved))]
    earlier = Tree(edges, tree.periodic, distinct(np.concatenate(split))).coarsened()
    while True:
        lower, widths = tree.boxes(tree.leaves)
        centres = lower[:, None] + widths[:, None] * (0.25 + corners(tree.dimension) / 2)
        theirs = earlier.boxes(earlier.locate(centres.reshape(-1, tree.dimension) + shift))[1]
        is_coarse = theirs.prod(axis=1).reshape(len(lower), -1).min(axis=1) < (
            widths / 2**0.5
        ).prod(axis=1)
        if not is_coarse.any():
            return tree
        tree = tree.refined(tree.leaves[is_coarse])


def check_fixed_grid(layout: Layout, spacing: float, comm: MPI.Intracomm) -> list[str]:
    """Refuse a wall that is too thin for it, and warn of a gap that is too narrow."""
    problem, tree = layout.problem, layout.tree
    lower, widths = tree.boxes(
        tree.leaves[(layout.kinds == Kind.CUT) & (layout.owners == comm.rank)]
    )
    centres = lower[:, None] + widths[:, None] * (0.25 + corners(tree.dimension) / 2)
    sizes = np.repeat(problem.scales.length * widths.min(axis=1) / 2, centres.shape[1])
    cure = "; or give no n and no spacing, and the grid refines itself there"
    return _coarse_inlets(problem, spacing) + check_resolution(
        problem.case,
        problem.physical(centres.reshape(-1, tree.dimension)),
        sizes,
        spacing,
        comm,
        cure,
    )


def _coarse_inlets(problem: Problem, spacing: float) -> list[str]:
    """Only viscosity sets the profile at an open inlet, so inertia magnifies any error there."""
    widest = _widest_for_inertia(problem) * problem.scales.length
    if spacing <= widest or sum(port.is_open for port in problem.case.openings) < 2:
        return []
    return [
        f"with this inertia, the flow in through a port may be far off on cells over {widest:.2g} "
        "wide; use a finer grid, or ask for an accuracy"
    ]
