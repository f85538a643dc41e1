"""The hot kernels against what the machine can do."""

from collections.abc import Callable, Iterator
from timeit import timeit

import numba
import numpy as np

import cutfem_vp as vp
from benchmarks.speed.projection_kernels import hot_kernels as projection_kernels
from benchmarks.speed.rounds import Plan, at_least
from cutfem_vp.eb.simd.kernels import running_kernels
from cutfem_vp.eb.simd.lanes import LANES, packed, scratch
from cutfem_vp.eb.steady.adapt.layout import Layout
from cutfem_vp.eb.steady.adapt.planning import choose_frame, fixed_collars, graded_tree
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.momentum import Momentum
from cutfem_vp.eb.steady.multigrid.smoother import chebyshev_step
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.parallel import world
from cutfem_vp.results.tables import Table

ROUNDS, CHAINS = 2_000_000, 12
# Multiply-adds for each lane: sum factorization there and back, and the tangent in four layers.
TILE_OPERATIONS = 2 * 3 * (80 + 48) + 4 * 24


def best_times(works: list[Callable[[], object]], turns: int) -> np.ndarray:
    """They take many turns, so that each meets the machine at its best."""
    times = [[timeit(work, number=3) / 3 for work in works] for _ in range(turns)]
    return np.min(times, axis=0)


@numba.njit(parallel=True)
def _update(values: np.ndarray, others: np.ndarray) -> None:
    for i in numba.prange(len(values)):
        values[i] += others[i]


@numba.njit
def _multiply_add(values: np.ndarray) -> None:
    start, chains = packed(values, values), scratch(values, 12)
    factor, term = start[0], start[1]
    for chain in range(CHAINS):
        chains[chain] = start[chain]
    for _ in range(ROUNDS):
        for chain in range(CHAINS):
            chains[chain] = chains[chain] * factor + term
    for chain in range(CHAINS):
        start[chain] = chains[chain]


@numba.njit(parallel=True)
def _multiply_add_on_every_core(values: np.ndarray) -> None:
    for core in numba.prange(len(values)):
        _multiply_add(values[core])


def steady_kernels(spacing: float) -> Iterator[tuple[str, Callable[[], object], float, float]]:
    case, single = vp.cases.sphere(), np.dtype(np.float32)
    problem = Problem(case, choose_frame(case, False, False), fixed_collars(case, spacing))
    grid = Layout(problem, graded_tree(problem, spacing, True, np.inf), world()).grid()
    operator = Momentum(Cutting(problem, Space(grid, degree=2)), single).operator
    fields, tiles = [operator.zeros() + 1 for _ in range(2)], len(operator.whole)
    entries = operator.cut_matrix.blocks.entries
    stored = operator.tangent.viscous[: 4 * tiles].nbytes + entries.nbytes
    flops = 2 * (TILE_OPERATIONS * LANES * tiles + 2 * entries.size)
    yield (
        "steady: operator",
        lambda: operator.add_local(*fields),
        stored + 3 * fields[0].nbytes,
        flops,
    )
    arrays, threads, half = (
        np.ones((5, 24_000_000), single),
        numba.get_num_threads(),
        single.type(0.5),
    )
    yield (
        "steady: Chebyshev step",
        lambda: chebyshev_step(threads, half, half, *arrays),
        8 * arrays[0].nbytes,
        6 * arrays[0].size,
    )


def machine_kernels() -> Iterator[tuple[str, Callable[[], object], float, float]]:
    streams = np.ones((2, 100_000_000), np.float32)
    yield "The machine: a += b", lambda: _update(*streams), 3 * streams[0].nbytes, streams[0].size
    values = np.full((numba.get_num_threads(), CHAINS, LANES), 0.5, np.float32)
    flops = 2 * ROUNDS * values.size
    yield "The machine: multiply-adds", lambda: _multiply_add_on_every_core(values), 0, flops


def section(plan: Plan) -> list[Table]:
    with running_kernels(world(), on_compile=lambda: None):
        spacing = 1 / (12 if plan.tiny else 64)
        kernels = *machine_kernels(), *steady_kernels(spacing), *projection_kernels()
        names, works, *amounts = zip(*kernels, strict=True)
        rates = np.transpose(amounts / best_times(list(works), 1 if plan.tiny else 60))
    # Many streams at once can outrun a += b, so the limit is the best rate that anything reached.
    limits = rates.max(axis=0)
    rows = []
    for name, pair in zip(names, rates, strict=True):
        share = np.max(pair / limits)
        target = None if name.startswith("The machine") else at_least(0.55, [share])
        rows.append([name, *(round(rate / 1e9) for rate in pair), f"{share:.0%}", target])
    return [Table(rows, ["Kernel", "GB/s", "Gflop/s", "Of the nearer limit", "Target"])]
