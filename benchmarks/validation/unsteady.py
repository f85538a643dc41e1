"""Hold `transient` to exact values and to `dolfinx`.

    python -m benchmarks.validation transient [GROUP ...] [--seeds FIRST LAST] [--out FILE]

It prints a table for each group, and exits 1 on a miss. A seeded run is a line of the file, so
that group resumes.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.references.lines import stopping
from benchmarks.references.random_runs import random_run
from benchmarks.validation.estimates import rows
from benchmarks.validation.problems import column
from cutfem_vp.results.measures.histories import MOMENT, history_differences, interpolated
from cutfem_vp.results.tables import Table

type Check = tuple[str, float, float, float]
"""What it is, the value found, the right one, and the most that they may differ by."""

solve = partial(vp.solve, solver="transient", check=False)


def stops() -> Iterator[Check]:
    for (form, bingham), time in reference.STOPPING_TIMES.items():
        found = solve(stopping(bingham, form == "pipe")).stop_times[0]
        yield f"time to stop, {form}, Bi {bingham}", found, time, 5e-3 * time


def vortices() -> Iterator[Check]:
    case, errors = vp.cases.taylor_green(reynolds=40), []
    for steps in 8, 16, 32:
        result = solve(case.replace(time={"end": 0.5, "step": 0.5 / steps}), n=64)
        points = case.samples()
        misses = result.sample(points).velocity - case.exact.velocity_at(case, points, 0.5)
        errors.append(abs(misses).max())
    for steps, order in zip((16, 32), -np.diff(np.log2(errors)), strict=True):
        yield f"Taylor-Green, order at {steps} steps", order, 2, 0.15


def wake() -> Iterator[Check]:
    case = vp.cases.dfg_2d_3()
    result = solve(case.replace(time={"end": 5.8, "step": 0.0032}), n=24)
    times = np.linspace(3, 5.8, 2801)
    for name, axis, share in ("drag", "x", 3e-3), ("lift", "y", 1e-2):
        forces = column(result, f"cylinder.force_{axis}") / case.drag.reference_force
        found, right = interpolated(times, column(result, "time"), forces), reference.DFG_2D_3[name]
        yield f"DFG 2D-3, largest {name}", found.max(), right, share * right


def _against_dolfinx(label: str, result: vp.Result, case: vp.Case) -> Iterator[Check]:
    fitted = solve(case, solver="dolfinx", n=16, step_tolerance=1e-3, paths=True)
    for name, gap in history_differences(result, fitted).items():
        yield f"{label}, {name.replace('_', ' ')} less dolfinx's", gap, 0, 0.01


def oscillating() -> Iterator[Check]:
    cylinder = {"shape": "disc", "center": (0, 0), "radius": 0.5, "velocity": (0, "sin(2*pi*t)")}
    case = vp.Case(
        domain={"lower": (-3, -4), "upper": (3, 4), "mirror": "x", "periodic": "y"},
        fluid=vp.Bingham(viscosity=1, yield_stress=2, density=5),
        bodies=[cylinder],
        time={"end": 1},
    )
    result = solve(case, accuracy=0.04, step_tolerance=0.008)
    yield from _against_dolfinx("oscillating cylinder", result, case)


def settling() -> Iterator[Check]:
    tube = {"shape": "cylinder", "center": (0, 0, 0), "radius": 2, "axis": "z"}
    ball = {"name": "ball", "shape": "sphere", "center": (0, 0, 0), "radius": 0.5}
    for ratio in 0.1, 1.1, 8:
        gravity = (0, 0, -60 / abs(ratio - 1))  # so that each has one net weight
        case = vp.Case(
            domain={"lower": (-2.1, -2.1, -6), "upper": (2.1, 2.1, 6)},
            fluid=vp.Bingham(viscosity=1, yield_stress=1, density=1, gravity=gravity),
            bodies=[tube | {"fluid_inside": True}, ball | {"density": ratio, "force": (0, 0, 0)}],
            time={"end": 0.7 + 0.2 * ratio},
        )
        result, label = solve(case, accuracy=0.02), f"sphere of density {ratio}"
        yield from _against_dolfinx(label, result, case)
        last = solve(case.replace(time=None), solver="steady", accuracy=2e-3).bodies["ball"]
        speed = last.velocity[2]
        yield f"{label}, last speed", result.bodies["ball"].velocity[2], speed, 0.01 * abs(speed)


def _trial(seed: int) -> dict:
    """The errors over their bars: of the last value, and the worst of the history."""
    run = random_run(seed)
    result, (times, right) = solve(run.case, accuracy=run.accuracy), run.right()
    row = {
        "seed": seed,
        "status": result.status,
        "why": result.shortfall,
        "seconds": result.seconds,
    }
    if result.error_estimate is None:
        return row | {"ratios": [np.inf] * 2}
    own, found = column(result, "time"), column(result, run.column)
    usual = np.sqrt(np.mean(right[times > MOMENT * times[-1]] ** 2))
    right = interpolated(own.clip(times[0], times[-1]), times, right)
    errors = abs(found - right) / np.maximum(abs(right), usual)
    last = abs(found - right)[-1] / max(result.error_bars[run.key], 1e-9 * usual)
    return row | {
        "ratios": [last, errors[own > 3 * MOMENT * own[-1]].max() / result.error_estimate]
    }


def seeded(seeds: range, out: Path) -> Iterator[Check]:
    runs = rows(out, seeds, _trial)
    ratios = np.array([run["ratios"] for run in runs])
    for name, each in zip(("last values", "histories"), ratios.T, strict=True):
        yield f"{len(runs)} {name}, part within the bar", np.mean(each <= 1), 1, 0.1
        yield f"{len(runs)} {name}, largest error over bar", each.max(), 0, 3


def main(words: list[str]) -> int:
    groups = {each.__name__: each for each in (stops, vortices, wake, oscillating, settling)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("groups", nargs="*", help=f"of {', '.join(groups)}, seeded; by default all")
    parser.add_argument("--seeds", type=int, nargs=2, default=[400, 449])
    parser.add_argument("--out", type=Path, default=Path("out/transient.jsonl"))
    given = parser.parse_args(words)
    groups["seeded"] = partial(seeded, range(given.seeds[0], given.seeds[1] + 1), given.out)
    return report(groups, given.groups, parser)


def run_groups(doc: str, checks: tuple, words: list[str]) -> int:
    """The command of a suite that has no options."""
    groups = {each.__name__: each for each in checks}
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    parser.add_argument("groups", nargs="*", help=f"of {', '.join(groups)}; by default all")
    return report(groups, parser.parse_args(words).groups, parser)


def report(groups: dict, chosen: list[str], parser: argparse.ArgumentParser) -> int:
    """Print a table for each chosen group, and return 1 on a miss."""
    misses = 0
    if unknown := set(chosen) - set(groups):
        parser.error(f"no such group: {', '.join(sorted(unknown))}")
    for name in chosen or groups:
        checks = list(groups[name]())
        holds = [abs(found - right) <= most for _, found, right, most in checks]
        cells = [[*each, "" if ok else "MISSED"] for each, ok in zip(checks, holds, strict=True)]
        table = Table(cells, ["Check", "Found", "Right", "Allowed", ""])
        print(f"## {name}\n\n{table.markdown()}\n", flush=True)
        misses += holds.count(False)
    return int(misses > 0)
