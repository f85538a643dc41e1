"""Long cells for a first grid, where a long duct runs straight along an axis."""

import numpy as np

from cutfem_vp.arrays import Array, lattice
from cutfem_vp.eb.steady.problem.scaled import Problem

_WIDENING = 0.2
"""Of a cell's length, over its distance from the nearest change of the section."""
_LONGEST = {2: np.inf, 3: 8.0}
"""In widths. Multigrid's smoother fails on longer cells."""
_SAME = 1e-6
"""In widths: walls that are no further apart are the same."""


def stretched_edges(problem: Problem, axis: int, width: float, multiple: int) -> Array | None:
    """Cells are `width` long at the ends, and where the section changes. None if it always does."""
    stations = np.linspace(0, problem.upper[axis], int(problem.upper[axis] / width) + 1)
    steps = np.flatnonzero(_changes(problem, axis, stations, width))
    if len(steps) > len(stations) / 2:
        return None
    places, middles = np.unique([0, *steps, *steps + 1, -1 % len(stations)]), stations[1:]
    middles = (middles + stations[:-1]) / 2
    after = np.searchsorted(stations[places], middles)
    away = np.minimum(stations[places[after]] - middles, middles - stations[places[after - 1]])
    longest = min(_LONGEST[problem.dimension] * width, problem.upper[axis] / 16)
    lengths = np.minimum(width + _WIDENING * away, max(longest, width))
    cells = np.append(0, np.cumsum(np.diff(stations) / lengths))
    count = multiple * int(np.ceil(cells[-1] / multiple))
    return np.interp(np.linspace(0, cells[-1], count + 1), cells, stations)


def _changes(problem: Problem, axis: int, stations: Array, width: float) -> Array:
    """Marks the steps between stations over which the walls differ, within a cell of the fluid."""
    lines = [np.linspace(0, end, int(min(2 * end / width, 32)) + 2) for end in problem.upper]
    lines[axis] = np.zeros(1)
    section, along = lattice(*lines), np.eye(problem.dimension)[axis]
    distances = problem.distance(section + stations[:, None, None] * along).clip(-width)
    return abs(np.diff(distances, axis=0)).max(axis=1) > _SAME * width
