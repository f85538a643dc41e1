"""Solving to an accuracy: resolve the geometry, then solve, estimate, mark and refine."""

import numpy as np

from cutfem_vp.drivers.rest import Threshold
from cutfem_vp.eb.steady.adapt.duals import dual_flow
from cutfem_vp.eb.steady.adapt.estimate import Estimate
from cutfem_vp.eb.steady.adapt.indicator import Indicator, indicate
from cutfem_vp.eb.steady.adapt.layout import Layout
from cutfem_vp.eb.steady.adapt.marking import BOLD_EXCESS, next_layout
from cutfem_vp.eb.steady.adapt.resolving import resolved
from cutfem_vp.eb.steady.passes import INTERRUPTED, Pass, Passes
from cutfem_vp.job import DEFAULT_ACCURACY, Progress, report_pass
from cutfem_vp.memory import HEADROOM
from cutfem_vp.parallel import available_memory
from cutfem_vp.results.answers.listing import answer_differences
from cutfem_vp.results.loads import GREATEST_IMBALANCE
from cutfem_vp.results.result import Result
from cutfem_vp.results.solution import SHORT, Status

_STALLED = "finer grids do not lessen it; a force or a pressure may be singular"
_OUT_OF_REACH = (
    "no grid that fits would reach it, as happens close to the onset of flow; "
    "ask for an accuracy to go on, or give the speed or the flow rate and find the load"
)
_LOOSENING = {True: 5, False: 30}
"""Of the default tolerance, at most: for the last pass, and for one that shows where to refine."""
_RESIDUAL_PART = {True: 1 / 15, False: 1 / 30}
"""Of the grid's error. The next grid's will be a few times less than the one that is known."""
_SETTLED = {2: 0.02, 3: 0.1}
"""The yielded volume has settled once a pass changes it by less than this."""
_COSTLY = 6e8
"""Bytes. Smaller grids are refined boldly, which spares passes and steadies the estimate."""
_PASSES_FOR_A_LEAK = 3
_LEAST_RATE = 1e-5
"""The regularization is not lowered below this part of the default."""


class Adaptation:
    def __init__(self, passes: Passes, threshold: Threshold) -> None:
        self._passes, self._job = passes, passes.job
        self._accuracy = self._job.accuracy or DEFAULT_ACCURACY
        limit = passes.options.max_memory
        self._memory = min(HEADROOM * available_memory(self._job.comm), 1e9 * (limit or np.inf))
        self._threshold = threshold
        self._estimate: Estimate | None = None
        self._best: Result | None = None
        self._yielded, self._leaking_passes = [np.nan, np.nan], 0
        # The pressure in a gap can be far off, and a load with it, while the residual is small.
        passes.strength.lubrication = True

    def run(self, layout: Layout) -> Result:
        self._job.progress(Progress("resolving the geometry"))
        layout, coarser = resolved(layout, self._memory), None
        while True:
            solved = self._passes.solve_on(layout, coarser, self._tolerance(self._may_be_last()))
            if not solved.result.converged:
                return self._failed(solved.result)
            indicator, estimate = self._judge(solved)
            threshold = self._threshold
            if threshold.is_still(solved.result) or threshold.has_verdict(solved.result):
                return solved.result
            is_settled = not self._job.needs_fields or self._has_settled(layout, indicator)
            if estimate.meets(self._accuracy) and is_settled and not self._refines_leak(solved):
                return self._finished(solved, estimate)
            if estimate.has_stalled:
                return self._short(_STALLED)
            if self._is_out_of_reach(layout, estimate):
                return self._short(_OUT_OF_REACH)
            if self._passes.stop_requested():
                return self._short(INTERRUPTED)
            coarser = solved.flow
            del solved  # its memory is wanted for the next grid
            layout = layout.regularized(self._lowering(layout, estimate))
            finer = self._next_layout(layout, indicator, estimate, is_settled)
            if finer is None:
                return self._short(f"a finer grid needs more than {self._memory / 1e9:.3g} GB")
            layout = finer

    def _next_layout(
        self, layout: Layout, indicator: Indicator, estimate: Estimate, is_settled: bool
    ) -> Layout | None:
        excess = estimate.of_grids[-1] / self._accuracy if estimate.total else np.inf
        excess *= not estimate.meets(self._accuracy) or self._leaking_passes > 0
        if layout.memory > _COSTLY:  # refine only for what is known to be lacking
            excess, is_settled = excess / estimate.early_margin, is_settled or estimate.passes == 1
        elif estimate.passes == 1:  # a timid second grid would share the first one's blind spots
            excess = max(excess, BOLD_EXCESS)
        return next_layout(layout, indicator, excess, is_settled, self._memory)

    def _refines_leak(self, solved: Pass) -> bool:
        """Hats that touch two walls give a moving one a slight flux, until the gap is finer."""
        balances = solved.result.balances
        if solved.result.at_rest or balances is None or balances.mass <= GREATEST_IMBALANCE:
            return False
        self._leaking_passes += 1
        return self._leaking_passes <= _PASSES_FOR_A_LEAK

    def _is_out_of_reach(self, layout: Layout, estimate: Estimate) -> bool:
        """Whether a default accuracy is hopeless, even if the error fell as the spacing^4."""
        error = estimate.of_grids[-1]
        needed = layout.memory * (error / self._accuracy) ** (layout.tree.dimension / 4)
        return (
            not self._job.accuracy and estimate.passes > 2 and error > 1 and needed > self._memory
        )

    def _may_be_last(self) -> bool:
        estimate = self._estimate
        return estimate is not None and (estimate.total or np.inf) < 2 * self._accuracy

    def _tolerance(self, is_last: bool) -> float:
        """A residual errs the answers as much as an error of the grid does."""
        strict, estimate = self._passes.options.tolerance, self._estimate
        sensitivity, error = (
            (estimate.sensitivity, estimate.total or 1.0) if estimate else (1.0, 1.0)
        )
        if "tolerance" in self._job.options:
            return strict
        wanted = _RESIDUAL_PART[is_last] * min(self._accuracy if is_last else 1.0, error)
        return float(np.clip(wanted / sensitivity, 1e-7, _LOOSENING[is_last] * strict))

    def _judge(self, solved: Pass) -> tuple[Indicator, Estimate]:
        """Count a pass in, and keep its result as the best so far."""
        result, problem = solved.result, solved.equations.problem
        has_answers = bool(answer_differences(result, result))
        pressure_drop = None if result.case.drag or result.load_factor else result.pressure_drop
        equations, dual = solved.equations, None
        if not problem.is_limit:
            # What is left of the dual's residual differs with the ranks, and the grid with it.
            loosest = max(100 * solved.tolerance, 1e-5) if "tolerance" in self._job.options else 1.0
            dual = dual_flow(equations, solved.linear, solved.loads, loosest)
        indicator = indicate(equations, solved.flow.state, dual, has_answers, pressure_drop)
        if indicator.is_rigid and result.load_factor is not None:
            result.load_factor = 0.0
        elif not indicator.is_rigid:
            vars(result).update(
                vars(self._threshold.judged(result, indicator.plastic / indicator.dissipation))
            )
        change = None
        if self._best is not None:
            changes = answer_differences(self._best, result).values()
            change = max(changes) if changes else solved.velocity_change()
        estimate = self._estimate = self._estimate or Estimate(
            problem.has_loads and not problem.is_limit, has_answers
        )
        estimate.add_pass(indicator, change, bool(result.at_rest))
        self._keep(result, estimate)
        report_pass(self._job, result, estimate.passes)
        return indicator, estimate

    def _keep(self, result: Result, estimate: Estimate) -> None:
        result.accuracy, result.error_estimate = self._accuracy, estimate.total
        result.statistics["passes"] = estimate.passes
        self._best = result

    def _has_settled(self, layout: Layout, indicator: Indicator) -> bool:
        """Whether the yielded volume has. Loads settle long before it does."""
        self._yielded.append(indicator.yielded)
        before, now = self._yielded[-2:]
        is_slight = abs(now - before) <= _SETTLED[layout.tree.dimension] * now
        is_at_rest = bool(self._best and self._best.at_rest)
        return is_slight or is_at_rest or not indicator.on_yield_surface_anywhere

    def _lowering(self, layout: Layout, estimate: Estimate) -> float:
        """What to multiply a regularization by, so that its error is a small part of the grid's."""
        allowed = max(self._accuracy, estimate.of_grids[-1] / 4) / 8
        if estimate.of_regularization <= allowed:
            return 1.0
        factor = float(np.clip(allowed / estimate.of_regularization / 2, 0.1, 0.5))
        return max(factor, _LEAST_RATE / layout.problem.lowering)

    def _finished(self, solved: Pass, estimate: Estimate) -> Result:
        if estimate.is_exact and solved.result.is_limit:
            return solved.result
        result = self._passes.polish(solved, self._tolerance(is_last=True))
        if not result.converged:
            return self._failed(result)
        result.at_rest, result.warnings = solved.result.at_rest, solved.result.warnings
        self._keep(result, estimate)
        return result

    def _failed(self, result: Result) -> Result:
        if self._best is None:
            return result
        if result.message == INTERRUPTED:
            return self._short(INTERRUPTED)
        return self._short(f"on the next grid, {result.message}")

    def _short(self, reason: str) -> Result:
        """The best result. It fails an accuracy that was asked for; of the default, it warns."""
        best, estimate = self._best, self._estimate
        assert best is not None and estimate is not None
        if estimate.meets(self._accuracy) and reason != INTERRUPTED:
            best.warnings.append(f"the yield surface has not settled: {reason}")
            return best
        error, best.status, best.shortfall = estimate.total, Status.SHORT, reason
        known = "is not yet known" if error is None else f"is about {100 * error:.2g}%"
        words = f"{SHORT} of {100 * self._accuracy:g}%: the error {known}; {reason}"
        if self._job.accuracy or reason == INTERRUPTED:
            best.converged, best.message = False, words
        else:
            best.warnings.append(words)
        return best
