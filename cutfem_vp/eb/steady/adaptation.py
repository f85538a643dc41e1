"""The grids of a solve to an accuracy. The first resolves the geometry."""

from dataclasses import replace

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.drivers.adapt import Obstacle
from cutfem_vp.drivers.estimate import Indication
from cutfem_vp.eb.steady.adapt.duals import derivative, dual_flow
from cutfem_vp.eb.steady.adapt.fronts import errors_of_plugs, unresolved
from cutfem_vp.eb.steady.adapt.indicator import Indicator
from cutfem_vp.eb.steady.adapt.layout import Layout
from cutfem_vp.eb.steady.adapt.marking import BOLD_EXCESS, next_layout
from cutfem_vp.eb.steady.adapt.resolving import resolved
from cutfem_vp.eb.steady.linear.preconditioner import Drift
from cutfem_vp.eb.steady.passes import Pass, Run
from cutfem_vp.eb.steady.report.flow import SplineFlow
from cutfem_vp.job import DEFAULT_ACCURACY, Progress
from cutfem_vp.memory import HEADROOM
from cutfem_vp.parallel import available_memory
from cutfem_vp.results.answers.gauge import Gauge
from cutfem_vp.results.result import Result

_LAST_LOOSENING, _LOOSENING = 5, 30
"""Of the default tolerance, at most: for the last pass, and for one that shows where to refine."""
_FEW = 0.01
"""No pass is made for the fields alone if it would split only this part of the tiles."""
_AFFORDABLE = 20_000
"""A grid of more cells is refined only for answers: a pack's many plugs would cost fivefold."""
_OUT_OF_REACH = (
    "no grid that fits would reach it, as happens close to the onset of flow; "
    "ask for an accuracy to go on, or give the speed or the flow rate and find the load"
)


class Grids:
    """A `Refinable`."""

    least_passes, patience = 2, 5

    def __init__(self, run: Run, layout: Layout) -> None:
        self._run, self._job, limit = run, run.job, run.options.max_memory
        self._memory = min(HEADROOM * available_memory(run.job.comm), 1e9 * (limit or np.inf))
        run.job.progress(Progress("resolving the geometry"))
        self._layout = resolved(layout, self._memory)
        self._pass: Pass | None = None
        self._earlier: SplineFlow | None = None
        self._has_transpose, self._refinements = False, 0
        self.plasticity, self.residual, self.is_exact, self.shows_fields = 0.0, 0.0, False, True
        # The pressure in a gap can be far off, and a load with it, while the residual is small.
        run.strength.lubrication = True

    def close(self) -> None:
        """Let go of the present grid, but for its flow."""
        if self._pass is not None:
            self._pass.close()
            self._earlier, self._pass = getattr(self._pass, "flow", None), None

    def solve(self, tolerance: float, is_last: bool) -> Result:
        strict = self._run.options.tolerance
        loosest = strict * (_LAST_LOOSENING if is_last else _LOOSENING)
        tolerance = (
            strict if "tolerance" in self._job.options else min(max(tolerance, 1e-7), loosest)
        )
        solved = self._pass = self._pass or Pass(self._run, self._layout, self._earlier)
        if tolerance <= solved.tolerance / 2:
            self._result, self._earlier, self._has_transpose = solved.solve(tolerance), None, False
            self.plasticity, self.residual = solved.plasticity, solved.residual.size
            self._for_fields = np.zeros(len(solved.equations.space.grid), bool)
            if solved.plugs and self._job.needs_fields and self._layout.cells < _AFFORDABLE:
                self._for_fields = unresolved(solved.flow, solved.plugs)
            marked = (
                self._job.comm.allreduce(int(self._for_fields.sum())) << self._layout.tree.dimension
            )
            self.shows_fields = marked <= _FEW * self._layout.cells
            self.is_exact = solved.is_rigid
        return self._result

    def indicate(self, gauge: Gauge) -> Indication:
        solved = self._pass
        assert solved is not None
        equations, linear, fronts = (
            solved.equations,
            solved.linear,
            errors_of_plugs(solved.flow, solved.plugs, gauge),
        )
        if gauge.is_volume:
            return Indication(fronts, condition=0.0)
        indicator = Indicator(equations, solved.state, solved.plugs)
        if equations.problem.is_limit or "velocity" in gauge.numbers:
            return indicator.of_flow()
        if not self._has_transpose:
            linear.update(
                Drift.LARGE if equations.problem.reynolds else Drift.SLIGHT, transposed=True
            )
            self._has_transpose = True
        load, lift = derivative(equations, solved.flow, gauge)
        on_faces, weights = (
            np.zeros_like(lift.field),
            gauge.on_faces(solved.face_parts, solved.faces.unfolded),
        )
        solved.faces.add_derivative(weights, load, on_faces)
        lift.field += equations.space.constrain(on_faces)
        dual = dual_flow(equations, linear, load, lift, is_tight="tolerance" in self._job.options)
        found = indicator.of_dual(dual)
        # A smooth residual errs an answer by far more than its size suggests.
        gain = abs(equations.unbalanced_work(solved.residual, dual)) / (self.residual or np.inf)
        cells, condition = found.cells + fronts, max(found.condition, gain)
        return replace(found, cells=cells, condition=condition, is_sound=linear.has_converged)

    def sharpen(self, lowering: float) -> None:
        self.close()
        self._layout = self._layout.regularized(lowering / self._layout.problem.lowering)

    def refine(self, errors: Array, excess: float) -> None:
        layout, self._refinements = self._layout, self._refinements + 1
        self.close()  # its memory is wanted for the next grid
        if self._run.stop_requested():
            raise KeyboardInterrupt
        # Even if the error fell as the spacing^4.
        is_hopeless = layout.memory * excess ** (layout.tree.dimension / 4) > self._memory
        if (
            is_hopeless
            and not self._job.accuracy
            and self._refinements > 2
            and excess * DEFAULT_ACCURACY > 1
        ):
            raise Obstacle(_OUT_OF_REACH)
        if self._refinements == 1:  # a timid second grid would share the first one's blind spots
            excess = max(excess, BOLD_EXCESS)
        if (finer := next_layout(layout, errors, excess, self._for_fields, self._memory)) is None:
            raise Obstacle(f"a finer grid needs more than {self._memory / 1e9:.3g} GB")
        self._layout = finer
