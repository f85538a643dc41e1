"""The onset of flow: a solver's plastic limit, and the yield stress that just holds the loads."""

import math
from dataclasses import replace

from cutfem_vp.cases.case import Case, unchecked
from cutfem_vp.cases.tables import Initial
from cutfem_vp.drivers.relay import Solver, relay
from cutfem_vp.errors import InputError
from cutfem_vp.formula import depends_on_time
from cutfem_vp.job import Job, Progress
from cutfem_vp.results.answers.listing import shared_bars
from cutfem_vp.results.measures.coverage import negligible_rate
from cutfem_vp.results.plugs import MECHANISM_DELTA, RigidPlugs
from cutfem_vp.results.result import Result
from cutfem_vp.rheology import Bingham

_NEGLIGIBLE = 0.005
"""A grid leaves a slow strain in the plugs of a mechanism, with about this part of its power."""
_MOST_TRIALS = 12
_FIXED_GRID_TOLERANCE = 1e-3


def timeless(case: Case) -> Case:
    """The case without its run in time, which has no bearing on whether it starts."""
    if not case.fluid.yield_limit:
        cure = "give it a model with a yield_stress, such as bingham"
        raise InputError("fluid.yield_stress", f"is zero, so any load moves the fluid; {cure}")
    if case.initial.density is not None:
        cure = "give the weight that it adds as fluid.body_force"
        raise InputError("initial.density", f"the onset is found at one density; {cure}")
    if case.time is None:
        return case
    fields = [case.fluid.body_force, *(face.condition.value for face in case.faces)]
    if any(field and not callable(field) and depends_on_time(field) for field in fields):
        cure = "give their values at one time, such as the greatest"
        raise InputError("time", f"the onset is that of constant loads, and these vary; {cure}")
    # Its fields, and a law that changes, are taken as they are at the start.
    held = {name: {"initial": field.initial} for name, field in case.fields.items()}
    return case.replace(time=None, initial=Initial(), exact=None, fields=held)


def find_onset(solve: Solver, job: Job) -> Result:
    result = _limit(solve, job)
    if result.load_factor is None or "yield_stress" in job.case.fluid.formulas:
        return result
    given = job.case.fluid.yield_limit
    critical: float | None = given / result.load_factor if result.load_factor else math.inf
    # A wall's own threshold stays as it is, so the load no longer goes as the yield stress.
    thresholds = [slip.yield_stress for slip in job.case.slips.values() if slip.yield_stress]
    is_own = min(thresholds, default=math.inf) < max(given, critical or 0.0)
    if is_own and result.converged and 0 < result.load_factor < math.inf:
        critical = _search_yield_stress(solve, job, result)
    if critical is None:
        return result.warning(
            "the yield stress that holds these loads on slipping walls is unknown"
        )
    result = replace(result, critical_yield_stress=critical)
    return replace(result, error_bars=shared_bars(result))


def _limit(solve: Solver, job: Job) -> Result:
    def finish(result: Result) -> Result:
        plastic = result.case.resolved_fluid
        plug_stress = (1 + MECHANISM_DELTA) * plastic.yield_limit
        plug_rate = negligible_rate(result, _NEGLIGIBLE) if result.converged else 0.0
        flow = RigidPlugs(result.flow, plastic, plug_stress, plug_rate=plug_rate)
        settings = {k: v for k, v in result.settings.items() if k != "regularization_chosen"}
        return replace(result, flow=flow, case=job.case, at_rest=None, settings=settings)

    result = relay(solve, job, finish)
    if not result.is_limit:
        cure = "use 'steady' or 'dolfinx'"
        raise InputError("solver", f"'{job.solver}' gave a flow, and no plastic limit; {cure}")
    return result


def _search_yield_stress(solve: Solver, job: Job, result: Result) -> float | None:
    """Find where the load factor is 1. It is a concave, rising function of the yield stress."""
    case, tolerance = job.case, result.accuracy or _FIXED_GRID_TOLERANCE
    assert result.load_factor is not None
    factors = {case.fluid.yield_limit: result.load_factor}
    for _ in range(_MOST_TRIALS):
        stress, spread = _next_trial(factors, tolerance)
        if spread <= tolerance:
            return stress
        job.progress(Progress(f"trying a yield stress of {stress:.4g}"))
        drives = case.fluid.model_dump(include={"density", "gravity"})
        drives["varying"] = [(k, f) for k, f in case.fluid.varying if k.startswith(("body", "den"))]
        fluid = Bingham(
            viscosity=1, yield_stress=stress, body_force=case.fluid.body_force, **drives
        )
        with unchecked():
            trial = _limit(solve, replace(job, case=case.replace(fluid=fluid), start=None))
        if not (trial.converged and trial.load_factor):
            break
        factors[stress] = trial.load_factor
    return None


def _next_trial(factors: dict[float, float], tolerance: float) -> tuple[float, float]:
    """The best guess at the root from the load factors so far, and its relative uncertainty."""
    points = sorted(factors.items())
    for stress, factor in points:
        if abs(factor - 1) <= tolerance / 2:
            return stress, 0.0
    below = [(0.0, 0.0), *(point for point in points if point[1] < 1)]
    above = [point for point in points if point[1] > 1]

    def crossing(first: tuple[float, float], second: tuple[float, float]) -> float:
        slope = (second[1] - first[1]) / (second[0] - first[0])
        return first[0] + (1 - first[1]) / slope if slope > 0 else math.nan

    if not above:
        (stress, factor), before = below[-1], below[-2]
        if factor < (1 + tolerance) * before[1]:  # the fluid slides as one on its walls
            return math.inf, 0.0
        return 2 * min(crossing(before, below[-1]), 10 * stress), math.inf
    # By concavity a chord crosses 1 beyond the root, and one that is extended, short of it.
    high = crossing(below[-1], above[0])
    extended = [crossing(*pair) for pair in (below[-2:], above[:2]) if len(pair) == 2]
    low = max([below[-1][0], *(each for each in extended if each <= high * (1 + tolerance))])
    return (low + high) / 2, (high - low) / (high + low)
