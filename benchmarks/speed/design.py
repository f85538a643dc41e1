"""What derivatives and a goal seek cost, in solves from scratch."""

import time
from collections.abc import Callable
from functools import partial

import cutfem_vp as vp
from benchmarks.speed.rounds import Plan
from cutfem_vp.results.tables import Table
from cutfem_vp.studies.keys import value_of

_FLUID = {"model": "herschel-bulkley", "yield_stress": "ty", "consistency": "k", "flow_index": "n"}
_LAW = {"ty": 5, "k": 1, "n": 0.6}


def _die() -> vp.Case:
    wall = [["barrel", -3], ["barrel", "-taper"], ["middle", "-knee"], ["bore", 0], ["bore", 3]]
    sizes = {"bore": 0.3, "barrel": 1, "middle": 0.6, "taper": 0.8, "knee": 0.3, "land": 1}
    return vp.Case(
        name="die",
        parameters=sizes | _LAW | {"rate": 0.5},
        domain={"lower": [-1.1, -1.1, -2], "upper": [1.1, 1.1, "land"]},
        fluid=_FLUID,
        boundaries={"z_lower": {"type": "flow-rate", "value": "rate"}, "z_upper": "outflow"},
        bodies=[{"shape": "revolution", "profile": [[0, -3], *wall, [0, 3]], "fluid_inside": True}],
    )


def _ellipse() -> vp.Case:
    body = {"shape": "ellipse", "center": ["aside", 0], "semi_axes": ["a", "b"], "rotate": "tilt"}
    sizes = {"a": 0.6, "b": 0.3, "aside": 0.4, "tilt": 30, "wide": 2}
    return vp.Case(
        name="ellipse, with inertia",
        parameters=sizes | _LAW | {"rho": 5, "stream": 1},
        domain={"lower": ["-wide", -3], "upper": ["wide", 3]},
        fluid=_FLUID | {"density": "rho"},
        boundaries={"default": {"value": [0, "stream"]}},
        bodies=[body | {"name": "it"}],
    )


def _ellipsoid() -> vp.Case:
    body = {"shape": "ellipsoid", "center": [0, 0, 0], "semi_axes": ["a", "b", "c"]}
    sizes = {"a": 0.6, "b": 0.4, "c": 0.3, "wide": 1.5, "deep": 1.5, "high": 2}
    corner = ["wide", "deep", "high"]
    return vp.Case(
        name="ellipsoid, in 3D",
        parameters=sizes | _LAW | {"pull": 1},
        domain={"lower": [f"-{each}" for each in corner], "upper": corner, "mirror": [*"xyz"]},
        fluid=_FLUID,
        bodies=[body | {"name": "it", "velocity": [0, 0, "pull"]}],
    )


def _timed[T](work: Callable[[], T], rounds: int) -> tuple[float, T]:
    """The least processor time of a few rounds."""
    times = []
    for _ in range(rounds):
        began, found = time.process_time(), work()
        times.append(time.process_time() - began)
    return min(times), found


def section(plan: Plan) -> list[Table]:
    """Each case has ten parameters. The first is sought, for an answer that is 40% larger."""
    rows, rounds, n = [], plan.rounds or 2, 6 if plan.tiny else None
    jobs = (
        (_die, "pressure_drop"),
        (_ellipse, "bodies.it.force.1"),
        (_ellipsoid, "bodies.it.force.2"),
    )
    for build, answer in jobs:
        case = build()
        solve, result = _timed(partial(vp.solve, case, n=n, check=False), rounds)
        slopes, _ = _timed(partial(vp.sensitivity, result, of=answer), rounds)
        key, target = next(iter(case.parameters)), 1.4 * value_of(result.summary(), answer)
        seek, study = _timed(partial(vp.seek, case, key, answer, target, n=n), rounds)
        there, _ = _timed(partial(vp.solve, study.case, n=n, check=False), rounds)
        ratios = (f"{slopes / solve:.1f}", f"{seek / there:.1f}")
        rows.append([case.name, f"{solve:.1f} s", *ratios, len(study.runs)])
    header = ["case", "a solve", "ten derivatives, in solves", "a seek, in solves", "its trials"]
    return [Table(rows, header)]
