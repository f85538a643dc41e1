"""The grids of a solve to an accuracy. The first resolves the geometry."""

from contextlib import ExitStack, closing, suppress
from dataclasses import replace

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.drivers.adapt import LOWERINGS, Glimpse, Obstacle
from cutfem_vp.drivers.estimate import LEAST_TAIL, Indication
from cutfem_vp.eb.steady.adapt.fronts import errors_of_plugs, unresolved
from cutfem_vp.eb.steady.adapt.indicator import Indicator
from cutfem_vp.eb.steady.adapt.layout import Layout
from cutfem_vp.eb.steady.adapt.marking import cells_per_split, is_worth_a_pass, next_layout
from cutfem_vp.eb.steady.adapt.resolving import resolving
from cutfem_vp.eb.steady.cut.cutting import Kind
from cutfem_vp.eb.steady.passes import Pass, Run
from cutfem_vp.eb.steady.report.flow import SplineFlow
from cutfem_vp.errors import InputError
from cutfem_vp.job import DEFAULT_ACCURACY, Progress
from cutfem_vp.results.answers.gauge import Gauge
from cutfem_vp.results.result import Result

_LAST_LOOSENING, _LOOSENING = 5, 30
"""Of the default tolerance, at most: for the last pass, and for one that shows where to refine."""
_FOR_FIELDS = 6_000
"""The cells that a whole solve may add for the yield surface and the fields' fronts. A pack's would
cost fivefold."""
_GLIMPSED = 6_000
"""The most cells that are halved for a glimpse, which then takes about a second."""
_CHEAPER = 3
"""A grid with so many times fewer cells is worth solving on, only for a guess."""
_NEAR = 10
"""In accuracies. With a greater error, the yield surface is still far from its place."""
_OUT_OF_REACH = (
    "no grid that fits would reach it, as happens close to the onset of flow; "
    "ask for an accuracy to go on, or give the speed or the flow rate and find the load"
)


class Grids:
    """A `Refinable`."""

    least_passes, patience, least_tail = 2, 5, LEAST_TAIL

    def __init__(self, run: Run, layout: Layout) -> None:
        self._run, self._job, self._memory = run, run.job, run.memory
        run.job.progress(Progress("resolving the geometry"))
        # Under loads little of a mechanism moves at the unit speed, so it would be lowered anyway.
        self._head_start = min(LOWERINGS) if layout.problem.finds_load_factor else 1.0
        layouts = list(resolving(layout.regularized(self._head_start), self._memory))
        self._layout = layouts[-1]
        self._pass: Pass | None = None
        self._glimpses = ExitStack()
        self._is_rough, self._refinements = False, 0
        self._allowance = run.job.needs_fields * _FOR_FIELDS // cells_per_split(layout)
        self.plasticity, self.residual, self.is_exact, self.shows_fields = 0.0, 0.0, False, True
        # The pressure in a gap can be far off, and a load with it, while the residual is small.
        run.strength.lubrication = True
        is_far = (layout.problem.yield_stress or layout.problem.reynolds) and not run.job.start
        is_cheap = layout.tree.dimension == 3 and _CHEAPER * layouts[0].cells < self._layout.cells
        self._earlier = self._guess(layouts[0]) if is_far and is_cheap else None

    def _guess(self, layout: Layout) -> SplineFlow | None:
        """The flow on a grid whose thin walls may leak. It takes the many steps from rest."""
        with suppress(InputError), closing(Pass(self._run, layout)) as rough:  # a gap may be shut
            result = rough.solve(_LOOSENING * self._run.options.tolerance, is_rough=True)
            return rough.flow if result.converged else None
        return None

    def close(self) -> None:
        """Let go of the present grid, but for its flow."""
        self._glimpses.close()
        if self._pass is not None:
            self._pass.close()
            self._earlier, self._pass = getattr(self._pass, "flow", None), None

    def solve(self, tolerance: float, is_last: bool) -> Result:
        strict = self._run.options.tolerance
        is_given = "tolerance" in self._job.options
        loosest = strict * (_LAST_LOOSENING if is_last else _LOOSENING)
        tolerance = strict if is_given else min(max(tolerance, 1e-7), loosest)
        is_new = self._pass is None
        solved = self._pass = self._pass or Pass(self._run, self._layout, self._earlier)
        if is_new or (is_last and (self._is_rough or solved.residual.size > tolerance)):
            self._is_rough = not (is_last or is_given)
            self._result = solved.solve(tolerance, self._is_rough)
            self._earlier = None
            self.plasticity, self.residual = solved.plasticity, solved.error
            self._for_fields = self._layout.tree.leaves[:0]
            if solved.plugs and self._allowance:
                self._for_fields = unresolved(solved.flow, solved.plugs)[: self._allowance]
            if (varying := solved.equations.varying) and self._allowance:
                fronts = varying.unresolved()[: self._allowance - len(self._for_fields)]
                self._for_fields = np.union1d(self._for_fields, fronts)
            self.shows_fields = not is_worth_a_pass(self._layout, len(self._for_fields))
            self.is_exact = solved.is_rigid
        return self._result

    def indicate(self, gauge: Gauge) -> Indication:
        solved = self._pass
        assert solved is not None
        equations, fronts = solved.equations, errors_of_plugs(solved.flow, solved.plugs, gauge)
        if gauge.is_volume:
            return Indication(fronts, condition=0.0)
        varying = equations.varying
        if varying and gauge.is_mean and (of_fields := varying.dual(gauge, None)):
            return Indication(varying.errors(of_fields, None), condition=0.0)
        indicator = Indicator(equations, solved.state, solved.plugs)
        if equations.problem.is_limit or "velocity" in gauge.numbers:
            return indicator.of_flow()
        dual = solved.dual(gauge)
        # One step on a finer grid moves neither the carried fields nor the plugs far enough.
        may_glimpse = equations.problem.dimension == 2 and not equations.problem.case.varies
        takes_glimpse = may_glimpse and not self._job.comm.allreduce(float(fronts.sum()))
        found = indicator.of_dual(dual.flow)
        if varying and dual.of_fields:
            fronts = fronts + varying.errors(dual.of_fields, dual.flow)
        return replace(
            found,
            cells=found.cells + fronts,
            # A smooth residual errs an answer by far more than its size suggests.
            condition=max(found.condition, abs(dual.work) / (solved.residual.size or np.inf)),
            correction=dual.correction,
            is_sound=solved.linear.has_converged,
            takes_glimpse=takes_glimpse,
        )

    def glimpse(self) -> Glimpse | None:
        """It takes half as long as all the passes, so only a plane's small grid has one."""
        layout, solved = self._layout, self._pass
        assert solved is not None
        if layout.cells > _GLIMPSED or not self._job.needs_fields:
            return None
        layout = layout.refined(layout.tree.leaves[layout.kinds != Kind.COVERED])
        if layout.memory + self._layout.memory > self._memory:
            return None
        try:
            finer = Pass(self._run, layout, solved.flow, is_glimpse=True)
        except InputError:  # it may find a sealed pocket that this grid does not
            return None
        self._glimpses.callback(finer.close)

        def correction(gauge: Gauge) -> float | None:
            found = finer.dual(gauge).correction
            return found if finer.linear.has_converged else None

        result = finer.glimpse()
        return Glimpse(result, correction) if result else None

    def sharpen(self, lowering: float) -> None:
        self.close()
        factor = self._head_start * lowering / self._layout.problem.lowering
        self._layout = self._layout.regularized(factor)

    def refine(self, errors: Array, excess: float) -> None:
        layout, self._refinements = self._layout, self._refinements + 1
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
        for_fields = self._for_fields[: None if excess < _NEAR else 0]
        finer = next_layout(layout, errors if excess else None, for_fields, self._memory)
        if finer is None:
            raise Obstacle(f"a finer grid needs more than {self._memory / 1e9:.3g} GB")
        self.close()  # its memory is wanted for the next grid
        self._layout, self._allowance = finer, self._allowance - len(for_fields)
