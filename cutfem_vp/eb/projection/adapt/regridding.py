"""The grids of a run: the one that it starts on, and those that its flow then asks for."""

from dataclasses import replace

import numba
import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.adapt.layout import Layout
from cutfem_vp.eb.projection.adapt.tagging import tagged_tree
from cutfem_vp.eb.projection.grid.bricks import Bricks
from cutfem_vp.eb.projection.grid.cut_grid import BYTES_PER_ENTRY, CutGrid
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.stepping.error_control import SLOW
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.eb.simd.kernels import thread_count
from cutfem_vp.memory import HEADROOM
from cutfem_vp.parallel import available_memory

WORTH_THREADS = 20_000
"""Fewer cells than this are quicker on one core."""
NO_ROOM = (
    "the levels that the flow asked for did not fit in memory, so the grid did not always follow "
    "it; lower n, raise solvers.projection.refine_threshold, or use more machines"
)


class Regridding:
    def __init__(self, layout: Layout) -> None:
        self.layout, self.warnings = layout, list[str]()

    def first_bricks(self, split: Array | None) -> Bricks | None:
        """None for a uniform grid. `split` has the tiles that a checkpoint's hierarchy splits."""
        layout = self.layout
        if not layout.options.levels:
            return None
        return layout.bricks(layout.fixed if split is None else replace(layout.root, split=split))

    def cut(self, bricks: Bricks | None) -> CutGrid:
        layout = self.layout
        grid = CutGrid(layout.case, layout.region, layout.spacing, layout.comm, bricks)
        numba.set_num_threads(1 if grid.cells.size < WORTH_THREADS else thread_count.get())
        return grid

    def next_bricks(self, operators: Operators, state: State, speed: float) -> Bricks | None:
        """Collective. The hierarchy that a flow of this typical speed asks for, if it is new."""
        layout, now = self.layout, operators.grid.bricks
        assert now is not None
        horizon = layout.options.regrid_steps * state.dt
        tree = tagged_tree(layout, operators, state, SLOW * speed, horizon)
        if layout.case.time is None:  # levels only grow, so that the march cannot go round
            tree = tree.refined(now.tree.split)
        if np.array_equal(tree.split, now.tree.split):
            return None
        bricks = layout.bricks(tree)
        if BYTES_PER_ENTRY * (bricks.entries - now.entries) > HEADROOM * available_memory(
            layout.comm
        ):
            self.warnings = [NO_ROOM]
            return None
        return bricks
