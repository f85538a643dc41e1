"""The cheapest form for a run in time, and its first lattice."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cutfem_vp.arrays import AXES, lattice
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.reductions import find_meridian, find_section
from cutfem_vp.eb.hierarchy.tree import Tree
from cutfem_vp.eb.steady.adapt.planning import choose_frame, coarse_tree
from cutfem_vp.eb.steady.options import Options
from cutfem_vp.eb.steady.problem.frame import Frame
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.formula import words_in
from cutfem_vp.job import Job
from cutfem_vp.timeline.peaks import at_peak

_TILES_ACROSS = 0.25, 12, 200
"""On a line: their number x the tolerance, and bounds on it. Halving would add cells along it."""


def frame_of(job: Job, options: Options) -> Frame:
    """A start is the initial state, so its case must have the form's symmetry too."""
    cases = [at_peak(job.case), *([job.start.case] if job.start else [])]
    is_round, has_section = options.axisymmetric, options.section and all(map(find_section, cases))
    if is_round is None:
        planes = [find_meridian(case, False, swirl=True, key="") for case in cases]
        if all(planes) and has_section:  # a pipe's meridian is all but a line
            return Frame(cases[0], planes[0])
        is_round = None if all(planes) else False
    return choose_frame(cases[0], is_round, has_section)


def first_tree(problem: Problem, cases: list[Case], tolerance: float) -> Tree:
    """With a single tile along a periodic axis on which nothing in these cases depends."""
    tree, frame = coarse_tree(problem), problem.frame
    for axis in np.flatnonzero(frame.periodic).tolist() if problem.dimension == 2 else ():
        if all(_is_uniform_along(case, frame.along[axis]) for case in cases):
            across = 1 - axis
            count = int(np.clip(_TILES_ACROSS[0] / tolerance, *_TILES_ACROSS[1:]))
            count = max(2 * count + 1, len(tree.edges[across]))
            line = np.linspace(0, problem.upper[across], count)
            along = np.linspace(0, problem.upper[axis], 3)
            return Tree((line, along) if axis else (along, line), tree.periodic)
    return tree


def _is_uniform_along(case: Case, axis: int) -> bool:
    tables = {k: v for k, v in case.to_table().items() if k not in ("domain", "outputs", "exact")}
    if case.ports or any(callable(v) or AXES[axis] in words_in(v) for v in _texts(tables)):
        return False
    points = lattice(*np.linspace(case.lower, case.upper, 17).T)
    others = points.copy()
    others[:, axis] = case.lower[axis]
    spans = (np.ptp(body.shape.bounds(), axis=0) >= case.upper - case.lower for body in case.bodies)
    return all(each[axis] for each in spans) and all(
        np.allclose(wall.distance(points), wall.distance(others), 0, 1e-9 * wall.size)
        for wall in case.walls
    )


def _texts(value: Any) -> Iterator[Any]:
    """The formulas and functions in nested tables, among other words."""
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)
    elif isinstance(value, str) or callable(value):
        yield value
