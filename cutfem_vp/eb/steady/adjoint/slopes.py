"""The derivatives of a result's answers, with one dual flow for each answer."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.case import Case, unchecked
from cutfem_vp.eb.simd.kernels import running_kernels
from cutfem_vp.eb.steady.adjoint.linearization import Change, Linearization
from cutfem_vp.eb.steady.adjoint.posing import Poser, spline_flow
from cutfem_vp.eb.steady.passes import Run
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.formula import names_in
from cutfem_vp.job import DEFAULT_ACCURACY, Job, Progress
from cutfem_vp.results.answers.gauge import Gauge
from cutfem_vp.results.answers.listing import outputs_of
from cutfem_vp.results.answers.numbers import derivative, dotted, numbers_of
from cutfem_vp.results.result import Result

type Variant = Callable[[float], Case]
"""A case as a function of a change of order one. Each call builds a new one."""

_JUMPS = re.compile(r"[<>%]|\b(yielded|where|floor|sign)\b", re.IGNORECASE)
_RESIDUAL = 2e-3
"""That Newton's method may leave, over the accuracy."""
_AGREEMENT = 0.03
"""An output that differs by more without the plugs' mean stress is one of that: it has no gauge."""


def has_adjoint(result: Result) -> bool:
    """Rest and holding are verdicts on a flow, and no part of its equations."""
    is_held = result.at_rest or any(body.held for body in result.bodies.values())
    is_idle = result.load_factor in (0.0, np.inf)
    is_steady = result.time is None and not (result.has_paths or result.case.varies)
    return is_steady and not (is_held or is_idle) and spline_flow(result) is not None


def has_gauge(result: Result, key: str) -> bool:
    """Whether an answer's gauge is all of its derivative. It leaves out any jump that moves."""
    outputs = result.case.outputs
    if key.startswith("outputs."):
        output = outputs[key.removeprefix("outputs.")]
        if output.formula is not None:
            parts = (name for name in outputs if name.lower() in names_in(output.formula))
            return all(has_gauge(result, f"outputs.{name}") for name in parts)
        if output.of is not None:
            return has_gauge(result, output.of)
        return isinstance(output.expression, str) and not _JUMPS.search(output.expression)
    if result.load_factor is not None:  # on a wall with a threshold of its own, it is searched for
        thresholds = any(slip.yield_stress for slip in result.case.slips.values())
        return key in ("load_factor", "pressure_drop") or not thresholds
    weights = derivative(result, key).numbers
    if key == "pressure_drop":  # between several pressures, their shares of the flow vary too
        numbers = dict(dotted(numbers_of(result)))
        return all(len({numbers[k] for k, w in weights.items() if s * w > 0}) < 2 for s in (1, -1))
    stands_in = "dissipation" in weights and key != "dissipation"
    return not (stands_in or "yielded_volume" in weights)


def keeps_symmetry(result: Result, case: Case) -> bool:
    flow = spline_flow(result)
    return flow is None or Poser(result, flow.problem).keeps_symmetry(case)


def adjoint_slopes(
    result: Result,
    answers: Sequence[str],
    variants: Mapping[str, Variant],
    progress: Callable[[Progress], None],
) -> dict[tuple[str, str], float]:
    """Collective: by the answer's dotted key and the variant. What it cannot find is left out."""
    flow = spline_flow(result)
    assert flow is not None
    problem, poser = flow.problem, Poser(result, flow.problem)
    keys = list(
        dict.fromkeys([*answers, *([poser.frame_speed()[0]] if poser.frame_is_found else [])])
    )
    job = Job(
        case=problem.case, solver=result.solver, comm=result.comm, spacing=None, options={},
        petsc_options={}, petsc_options_prefix="cutfem_vp_", progress=lambda _report: None,
        start=None, directory=None, limit=result.is_limit,
    )  # fmt: skip

    def problem_at(variant: Variant, step: float) -> Problem:
        with unchecked():
            return poser(variant(step))

    notice = Progress("compiling kernels, which is done only once")
    with running_kernels(result.comm, lambda: progress(notice)), ExitStack() as exits:
        progress(Progress("linearizing"))
        run = Run(job, poser.options, exits, precision=float)
        run.strength.lubrication = True
        tolerance = _RESIDUAL * max(result.accuracy or 0.0, DEFAULT_ACCURACY)
        linear = Linearization(run, flow, partial(_read, keys), tolerance)
        changes: dict[str, Change] = {}
        for name, variant in variants.items() if linear.is_converged else ():
            progress(Progress(f"nudging {name}"))
            if change := linear.change(partial(problem_at, variant)):
                changes[name] = change
        of_frame = []
        if changes and poser.frame_is_found:
            same = partial(variants[next(iter(changes))], 0.0)
            of_frame = [linear.change(lambda step: poser(same(), 1 + step))]
        if not changes or None in of_frame:
            return {}
        table = _solve(linear, result, keys, [*changes.values(), *filter(None, of_frame)], progress)
    if of_frame:  # the frame goes as fast as its body: speed x d(factor) = d(body's speed)
        key, speed = poser.frame_speed()
        *of_body, lead = table[keys.index(key)]
        table = table[:, :-1] + np.outer(table[:, -1], of_body) / (speed - lead)
    return {
        (answer, name): float(slope)
        for answer, row in zip(answers, table, strict=False)
        for name, slope in zip(changes, row, strict=True)
        if np.isfinite(slope)
    }


def _solve(
    linear: Linearization,
    result: Result,
    keys: list[str],
    changes: list[Change],
    progress: Callable[[Progress], None],
) -> Array:
    """[key, change], with NaN where the dual flow fails. Gauges in proportion share one."""
    table, values = np.array([change.answers for change in changes]).T, _read(keys, linear.result)
    outputs = {answer.name: answer for answer in outputs_of(linear.result)}
    known: dict[tuple, Array | None] = {}
    for row, key in enumerate(keys):
        if result.load_factor is not None:  # every answer is a power of it
            power = -1 if key == "critical_yield_stress" else 1
            gauge = Gauge({"load_factor": power * values[row] / result.load_factor})
        elif answer := outputs.get(key):
            gauge = answer.gauge(np.ones(1))
            reported = result.outputs[key.removeprefix("outputs.")]
            if not abs(values[row] - reported) <= _AGREEMENT * answer.scale:
                table[row] = np.nan
                continue
        else:
            gauge = derivative(linear.result, key)
        weights = {name: weight for name, weight in gauge.numbers.items() if weight}
        size = max(weights.values(), key=abs, default=1.0)
        label = (key,) if gauge.probes else tuple((k, w / size) for k, w in sorted(weights.items()))
        if label and label not in known:
            progress(Progress(f"solving the dual flow of {key}"))
            least = abs(values[row] / size) / 100
            known[label] = linear.responses(1 / size * gauge, changes, table[row] / size, least)
        found = known.get(label, np.zeros(len(changes)))
        table[row] += np.nan if found is None else size * found
    return table


def _read(keys: list[str], result: Result) -> Array:
    if result.load_factor:
        result = replace(
            result, critical_yield_stress=result.case.fluid.yield_limit / result.load_factor
        )
    numbers = dict(dotted(numbers_of(result)))
    if any(key.startswith("outputs.") for key in keys):
        numbers |= dict(dotted(result.outputs, "outputs"))
    return np.array([numbers.get(key, np.nan) for key in keys])
