"""Choosing the grid and the precision for a case, and refusing what cannot be solved."""

from math import prod

import numpy as np
from mpi4py import MPI

from cutfem_vp.arrays import AXES, Array, norm
from cutfem_vp.cases.analysis.free_bodies import check_terminal_motion
from cutfem_vp.cases.case import Case
from cutfem_vp.eb.decomposition import Decomposition
from cutfem_vp.eb.steady.grading import Grading
from cutfem_vp.eb.steady.problem import Problem
from cutfem_vp.eb.steady.spaces import VelocitySpace
from cutfem_vp.errors import InputError
from cutfem_vp.parallel import available_memory

_DEFAULT_CELLS = {2: (48, 128), 3: (16, 24)}
"""The fewest and the most per reference length."""

_BYTES = {2: (1200, 1200, 8_000), 3: (2400, 2600, 70_000)}
"""For each cell; and on top of that for each cell in a collar, and for each cut cell."""
_WORK = {2: (2, 1, 20), 3: (2, 2, 80)}
"""What a cell adds to a covered one's time of 1, if it is wet, in a collar, and cut."""
_SINGLE_PRECISION_CONTRAST = 2e6


def check_solvable(case: Case) -> None:
    check_terminal_motion(case)
    if case.time is not None:
        raise InputError(
            "time", "the steady solver has no time; remove the table, or use projection"
        )
    if case.initial.density is not None:
        raise InputError("initial.density", "the steady solver has one density; use projection")
    if all(body.moves_freely for body in case.bodies):
        for axis in range(case.dimension):
            if not any(face.held[axis] for face in case.region().faces):
                problem = f"nothing holds the fluid along {AXES[axis]}, so no flow is steady"
                raise InputError("boundaries", f"{problem}; add a wall or a fixed body")


def default_spacing(case: Case) -> float:
    """It follows the viscoplastic boundary layers, which thin as Bi grows."""
    bingham = case.resolved_fluid.yield_limit / case.scales.stress
    return case.scales.length / float(
        np.clip(round(0.7 * bingham**0.5), *_DEFAULT_CELLS[case.dimension])
    )


def choose_precision(problem: Problem) -> np.dtype:
    """Single precision serves the tangent unless the viscosity spans too many decades."""
    viscosities, _ = problem.law(0.0)(np.array([0.0, 1.0]))
    contrast = max(viscosities[0], 1 / viscosities[0])
    return np.dtype(np.float32 if contrast < _SINGLE_PRECISION_CONTRAST else np.float64)


def plan_space(
    problem: Problem, spacing: float, graded: bool, dtype: np.dtype, comm: MPI.Intracomm
) -> VelocitySpace:
    available, grading = available_memory(comm), Grading(problem.case, problem.region, graded)
    needed = _memory(problem, spacing, grading, dtype, available)
    if needed > available:
        length = problem.scales.length
        fitting = spacing * (needed / available) ** (1 / problem.dimension)
        while _memory(problem, fitting, grading, dtype, available) > 0.9 * available:
            fitting *= 1.05
        raise InputError(
            "grid.spacing",
            f"{spacing:.3g} needs about {needed / 1e9:.3g} GB of {available / 1e9:.3g} GB free; "
            f"a spacing of {1.01 * fitting:.3g} (n = {length / fitting / 1.01:.3g}) would fit",
        )
    edges = _scaled_edges(problem, spacing, grading)
    cells = [len(line) - 1 for line in edges]
    work = _work_by_layer(problem, edges) if comm.size > 1 else None
    periodic = problem.region.periodic
    layout = Decomposition.balanced(cells, periodic, comm, multiple=2, least=2, work=work)
    return VelocitySpace(edges, layout)


def _scaled_edges(problem: Problem, spacing: float, grading: Grading) -> list[Array]:
    return [(line - line[0]) / problem.scales.length for line in grading.edges(spacing)]


def _sample_cells(problem: Problem, edges: list[Array]) -> tuple[list[Array], Array]:
    """Some cells' indices along each axis, and [cell, whether it is wet, in a collar, cut]."""
    random, count = np.random.default_rng(0), min(50_000, 4 * prod(map(len, edges)))
    cells = [random.integers(len(line) - 1, size=count) for line in edges]
    lower = np.stack([line[at] for line, at in zip(edges, cells, strict=True)], axis=-1)
    widths = np.stack([np.diff(line)[at] for line, at in zip(edges, cells, strict=True)], axis=-1)
    distance, radius = problem.distance(lower + widths / 2), norm(widths) / 2
    in_collar = (distance > 0) & (distance < problem.collars.max(initial=0))
    return cells, np.stack([distance > -radius, in_collar, abs(distance) < radius], axis=-1)


def _work_by_layer(problem: Problem, edges: list[Array]) -> list[Array]:
    cells, kinds = _sample_cells(problem, edges)
    work = 1 + kinds @ _WORK[problem.dimension]
    return [np.bincount(at, work, len(line) - 1) for line, at in zip(edges, cells, strict=True)]


def _memory(
    problem: Problem, spacing: float, grading: Grading, dtype: np.dtype, available: float
) -> float:
    """Bytes, with the share of cells near walls found from a sample of them."""
    count = prod(map(float, grading.counts(spacing)))
    costs = np.array(_BYTES[problem.dimension]) * (1.0 if dtype == np.float32 else 1.5)
    if problem.density:
        costs[0] *= 1.6
    if count * costs[0] > available or count * costs.sum() < available:
        return count * costs[0]
    _, kinds = _sample_cells(problem, _scaled_edges(problem, spacing, grading))
    return count * costs @ [1, *kinds[:, 1:].mean(axis=0)]
