"""The default command, against an earlier commit's and against `dolfinx` at the same accuracy."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median
from tempfile import TemporaryDirectory

import numpy as np

import cutfem_vp as vp
from benchmarks.references import equipment
from benchmarks.speed.commands import command, export
from benchmarks.speed.own_grids import with_no_mesh
from benchmarks.speed.probe import ROOT, environment
from benchmarks.speed.rounds import Found, Plan, at_least, ratios, seconds, under, with_range
from benchmarks.validation.paper.paths import two_discs
from cutfem_vp.results.tables import Table

BASELINE = "3e0adf3"


def _cases(plan: Plan) -> dict[str, str]:
    """What names each on the command line."""
    cases = {
        "nozzle": equipment.nozzle(),
        "vane": equipment.vane(),
        "annulus": equipment.annulus(),
        "turning annulus": equipment.annulus(900, 12.566),
        "pack": equipment.pack(),
    }
    files = {name: _written(plan, name, case) for name, case in cases.items()}
    return {"cylinder": "cylinder"} | ({} if plan.tiny else {"sphere": "sphere"} | files)


def _written(plan: Plan, name: str, case: vp.Case) -> str:
    (file := (plan.folder / f"{name}.toml").resolve()).write_text(vp.cases.to_toml(case))
    return str(file)


@contextmanager
def _baseline(plan: Plan) -> Iterator[Path]:
    with TemporaryDirectory() as folder:
        export(plan.baseline or BASELINE, Path(folder))
        yield Path(folder)


def _beside(plan: Plan, words: list[str], earlier: Path, warm_up: list[str]) -> list[list[Found]]:
    for source in ROOT, earlier:  # to compile
        command(warm_up, source=source)
    return plan.take_turns([partial(command, words, source=source) for source in (ROOT, earlier)])


def against_earlier(plan: Plan) -> list[Table]:
    rows, gains = [], []
    with _baseline(plan) as earlier:
        for name, case in _cases(plan).items():
            words = ["run", case, "--json", "--quiet"]
            ours, theirs = _beside(plan, words, earlier, [*words, "--accuracy", "0.3"])
            whole, alone = ratios(theirs, ours), ratios(theirs, ours, "solve_seconds")
            rows.append([name, seconds(ours), seconds(theirs), *map(with_range, (whole, alone))])
            gains.append([median(whole), median(alone)])
    means = [geometric_mean(each) for each in zip(*gains, strict=True)]
    verdicts = [f"{m:.3g}; {at_least(t, [m])}" for m, t in zip(means, (2.5, 4), strict=True)]
    header = ["Case", "Now", f"At {plan.baseline or BASELINE}", "Sooner", "The solve alone"]
    return [Table([*rows, ["geometric mean", None, None, *verdicts]], header)]


def against_dolfinx(plan: Plan) -> list[Table]:
    """`dolfinx` has one rank in a plane, where that is sooner."""
    rows = []
    for name, case in _cases(plan).items():
        runs = [partial(with_no_mesh, case, solver, ranks=1) for solver in ("steady", "dolfinx")]
        for run in runs:  # to compile
            run(0.3)
        ours, theirs = plan.take_turns([partial(run, 5e-3, plan.patience) for run in runs])
        sooner, over = ratios(theirs, ours), "over " * theirs[0]["stopped"]
        rows.append([name, seconds(ours), over + seconds(theirs), with_range(sooner)])
        rows[-1].append(at_least(2, sooner))
    return [Table(rows, ["Case", "steady", "dolfinx", "Sooner", "Target"])]


def series(plan: Plan) -> list[Table]:
    """Jobs of many solves, each of which starts from the last."""
    values = ",".join(f"{each:.3g}" for each in np.geomspace(1, 500, 2 if plan.tiny else 10))
    afresh = ["--out", str((plan.folder / "sweep").resolve()), "--overwrite"]  # or it would resume
    jobs = {"Ten points over Bi": ["sweep", "cylinder", "--vary", f"bingham={values}", *afresh]}
    if not plan.tiny:
        jobs["Two settling discs"] = ["run", _written(plan, "discs", two_discs())]
    rows = []
    with _baseline(plan) as earlier:
        for name, words in jobs.items():
            ours, theirs = _beside(plan, [*words, "--quiet"], earlier, ["run", "cylinder"])
            sooner = ratios(theirs, ours)
            rows.append([name, seconds(ours), seconds(theirs), with_range(sooner)])
            rows[-1].append(at_least(4, sooner))
    return [Table(rows, ["Job", "Now", f"At {plan.baseline or BASELINE}", "Sooner", "Target"])]


def side_by_side(plan: Plan) -> list[Table]:
    """Two commands at once, with both cores each and with one each."""

    def twice(threads: int) -> Found:
        words = ["run", "sphere", "--quiet", "--accuracy", "0.3" if plan.tiny else "0.005"]
        began = time.perf_counter()
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(partial(command, variables=environment(threads)), [words] * 2))
        return {"seconds": time.perf_counter() - began}

    both, one = plan.take_turns([partial(twice, 2), partial(twice, 1)])
    shares = ratios(both, one)
    row = [seconds(both), seconds(one), with_range(shares), under(1.3, shares)]
    return [Table([row], ["Two threads each", "One each", "Ratio", "Target"])]
