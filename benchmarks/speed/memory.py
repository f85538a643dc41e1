"""The memory of a cut cell, and how the cost of a cell changes as the grid grows."""

from functools import partial
from itertools import product

import numpy as np

import cutfem_vp as vp
from benchmarks.speed.probe import Run, measure
from benchmarks.speed.rounds import Plan, middle, under
from cutfem_vp.results.tables import Table

_TWO_STEPS = {"max_steps": 2, "check": False}
"""They allocate what a whole solve does."""


def ball_in_a_box(radius: float, cells: int) -> vp.Case:
    """On a uniform grid, with no mirror plane."""
    return vp.Case(
        domain={"lower": (0, 0, 0), "upper": (1, 1, 1)},
        fluid=vp.Bingham(viscosity=1, yield_stress=10),
        bodies=[vp.Sphere(center=(0.51, 0.52, 0.49), radius=radius)],
        boundaries={"default": {"type": "velocity", "value": (0, 0, 1)}},
        grid={"spacing": 1 / cells},
        solvers={"steady": {"graded": False}},
    )


def _whole_and_cut(radius: float, cells: int) -> tuple[int, int]:
    """By the corners of the cells that are in the fluid."""
    nodes = np.stack(np.meshgrid(*[np.linspace(0, 1, cells + 1)] * 3, indexing="ij"), axis=-1)
    is_wet = ball_in_a_box(radius, cells).bodies[0].shape.distance(nodes) > 0
    ends = product([slice(None, -1), slice(1, None)], repeat=3)
    wet_corners = sum(is_wet[end].astype(int) for end in ends)
    return int(np.sum(wet_corners == 8)), int(np.sum((wet_corners > 0) & (wet_corners < 8)))


def cut_cell(plan: Plan) -> list[Table]:
    """Fit a + b x whole cells + c x cut cells to the arrays' peak in three solves.

    So a cut cell is charged for all that a wall brings: its collar and its coarser grids too.
    """
    coarse, fine = (12, 16) if plan.tiny else (32, 48)
    grids = [(0.2, coarse), (0.35, coarse), (0.2, fine)]
    name, rows = f"{__name__}:ball_in_a_box", []
    for radius, cells in grids:
        settings = {"radius": radius, "cells": cells}
        run = Run(name, "steady", None, traced=True, options=_TWO_STEPS, settings=settings)
        rows.append([*_whole_and_cut(radius, cells), measure(run)["traced_bytes"]])
    counts = np.array(rows, float)
    _, whole, cut = np.linalg.solve(np.c_[np.ones(3), counts[:, :2]], counts[:, 2]) / 1e3
    sizes = [round(whole, 1), round(cut, 1), under(20, [cut])]
    return [
        Table(rows, ["Whole cells", "Cut cells", "Bytes"]),
        Table([sizes], ["kB a whole cell", "kB a cut cell", "Target"]),
    ]


def growth(plan: Plan) -> list[Table]:
    """The sphere at Bi 340.7, over a 64-fold range of cells."""
    sizes = (8, 10) if plan.tiny else (12, 28, 64)
    turns = plan.take_turns([partial(measure, Run("sphere", "steady", n)) for n in sizes])
    peaks = [measure(Run("sphere", "steady", n, traced=True, options=_TWO_STEPS)) for n in sizes]
    cells = np.array([runs[0]["cells"] for runs in turns])
    times = np.array([[found["seconds"] for found in runs] for runs in turns]) / cells[:, None]
    arrays = np.array([found["traced_bytes"] for found in peaks]) / cells
    rows = [
        [
            *(runs[0][key] for key in ("n", "cells", "drag", "newton_steps", "krylov_steps")),
            round(middle(runs), 2),
            round(1e6 * float(np.median(time))),
            round(float(size)),
            round(middle(runs, "added_bytes") / runs[0]["cells"]),
        ]
        for runs, time, size in zip(turns, times, arrays, strict=True)
    ]
    factors = {"time": np.median(_greatest_rise(times)), "memory": _greatest_rise(arrays)}
    header = ["n", "Cells", "C_S", "Newton", "Krylov", "Seconds", "us per cell"]
    span = round(float(cells[-1] / cells[0]))
    return [
        Table(rows, [*header, "Bytes of arrays per cell", "Bytes added per cell"]),
        Table(
            [[key, span, round(float(f), 2), under(1.5, [f])] for key, f in factors.items()],
            ["Per cell", "Range of cells", "Greatest rise, as a factor", "Target"],
        ),
    ]


def _greatest_rise(costs: np.ndarray) -> np.ndarray:
    """From any grid to any finer one. The grids are along the first axis."""
    return np.max(costs[1:] / np.minimum.accumulate(costs)[:-1], axis=0)
