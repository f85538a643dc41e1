"""The hot kernels against what the machine can do."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numba
import numpy as np

import cutfem_vp as vp
from benchmarks.speed.projection_kernels import hot_kernels as projection_kernels
from cutfem_vp.eb.kernels import running_kernels
from cutfem_vp.eb.lanes import LANES, packed, scratch
from cutfem_vp.eb.steady.equations import Equations
from cutfem_vp.eb.steady.planning import plan_space
from cutfem_vp.eb.steady.problem import Problem
from cutfem_vp.eb.steady.smoother import chebyshev_step
from cutfem_vp.parallel import world
from cutfem_vp.results.tables import Table

ROUNDS, CHAINS = 2_000_000, 12
# Multiply-adds for each lane: sum factorization there and back, and the tangent at eight points.
BLOCK_OPERATIONS = 2 * 3 * (36 + 36 + 72) + 8 * 24


def best_time(work: Callable[[], object]) -> float:
    times = []
    for _ in range(6):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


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


def steady_kernels() -> Iterator[tuple[str, Callable[[], object], float, float]]:
    problem, single = Problem(vp.cases.sphere(), 1 / 64), np.dtype(np.float32)
    space = plan_space(problem, 1 / 64, True, single, world())
    operator = Equations(problem, space, single).momentum.operator
    fields = [space.zeros(single) + 1 for _ in range(5)]
    stored = (
        operator.tangent.viscous[: 8 * len(operator.cells.blocks)].nbytes + operator.matrices.nbytes
    )
    flops = 2 * (BLOCK_OPERATIONS * LANES * len(operator.cells.blocks) + 2 * operator.matrices.size)
    yield (
        "steady: operator",
        lambda: operator.add_share(*fields[:2]),
        stored + 3 * fields[0].nbytes,
        flops,
    )
    arrays = [np.ones(20_000_000, single) for _ in range(5)]
    yield (
        "steady: Chebyshev step",
        lambda: chebyshev_step(
            numba.get_num_threads(), single.type(0.5), single.type(0.5), *arrays
        ),
        8 * arrays[0].nbytes,
        6 * arrays[0].size,
    )


def section(_folder: Path) -> list[Table]:
    streams = np.ones((2, 100_000_000), np.float32)
    bandwidth = 3 * streams[0].nbytes / best_time(lambda: _update(*streams))
    values = np.full((numba.get_num_threads(), CHAINS, LANES), 0.5, np.float32)
    peak = 2 * ROUNDS * values.size / best_time(lambda: _multiply_add_on_every_core(values))
    rates = {"The machine: a += b; multiply-adds": (bandwidth, peak)}
    with running_kernels(world(), on_compile=lambda: None):
        for name, work, moved, flops in (*steady_kernels(), *projection_kernels()):
            seconds = best_time(work)
            rates[name] = moved / seconds, flops / seconds
    # Many streams at once can outrun a += b, so the limit is the best rate that anything reached.
    limits = np.max(list(rates.values()), axis=0)
    rows = [
        [name, *(round(rate / 1e9) for rate in pair), f"{np.max(pair / limits):.0%}"]
        for name, pair in rates.items()
    ]
    return [Table(rows, ["Kernel", "GB/s", "Gflop/s", "Of the nearer limit"])]
