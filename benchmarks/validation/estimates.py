"""Do `steady`'s error bars hold? Random jobs at the default accuracy, against exact or `dolfinx`.

    python -m benchmarks.validation estimates [FIRST LAST] [--out FILE] [--references FILE]

The estimate's constants were set on seeds under 25,950. A job is a line of each file, so a run
resumes, and the references serve again. It exits 1 if the bars do not hold.
"""

import argparse
import json
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np

import cutfem_vp as vp
from benchmarks.validation.random_jobs import exact_answers, exact_loads, random_job
from cutfem_vp.results.answers.listing import answers_of
from cutfem_vp.results.tables import Table, percent

ACCURACY = {2: 5e-4, 3: 1e-3}
SECONDS = {2: 15, 3: 40}
"""After so much of the processor's time, a solve begins no further pass."""
WEAK, PATIENCE = 1e-3, 3
"""A reference whose bar is over the first has so many times as long."""
SHARPENING = 5
"""A bar can be narrower than its reference's. In a plane, any that fails meets a sharper one."""
GIGABYTES = 0.6
"""A job stops there, however far it has got."""


def solve_in_time(case: vp.Case, solver: str, patience: float = 1, **options: float) -> vp.Result:
    began, seconds = time.process_time(), SECONDS[dimension(case)]

    def stop_in_time(report: vp.Progress) -> None:
        bar, spent = report.error_estimate, time.process_time() - began
        if bar is not None and spent > seconds * (patience if bar > WEAK else 1):
            raise KeyboardInterrupt

    try:
        return vp.solve(case, solver, check=False, progress=stop_in_time, **options)
    except vp.Interrupted as interruption:
        return interruption.result


def dimension(case: vp.Case) -> int:
    """Of the solve."""
    return 3 if case.name.startswith("solid") else 2


def reference(seed: int, sharpening: float = 1) -> dict:
    case = random_job(seed)
    if exact := exact_answers(case):
        return {"seed": seed, "values": exact, "estimate": 0.0}
    values, estimate = _by_dolfinx(case, sharpening)
    if case.outputs and (estimate or 1) > WEAK:  # a hard output takes the cells of the others
        values |= _by_dolfinx(case.replace(outputs={}), sharpening)[0]
    return {"seed": seed, "values": values | exact_loads(case), "estimate": estimate}


def _by_dolfinx(case: vp.Case, sharpening: float) -> tuple[dict[str, list[float]], float | None]:
    result = solve_in_time(
        case, "dolfinx", PATIENCE, accuracy=ACCURACY[dimension(case)] / sharpening
    )
    values = {answer.name: answer.values.ravel().tolist() for answer in answers_of(result)}
    return values, result.error_estimate


def trial(seed: int) -> dict:
    result = solve_in_time(random_job(seed), "steady", max_memory=GIGABYTES)
    answers = {
        answer.name: {"values": answer.values.tolist(), "bar": result.error_bars[key] / factor}
        for answer in answers_of(result)
        for key, factor in list(answer.keys.items())[:1]
        if key in result.error_bars and answer.accuracy != np.inf
    }
    facts = {"name": result.case.name, "form": result.settings["form"], "seconds": result.seconds}
    return {"seed": seed, **facts, "status": result.status, "answers": answers}


def ratios(job: dict, right: dict) -> list[float]:
    """Each answer's error over its bar. The reference's own error counts against it."""
    return [
        np.linalg.norm(
            found["values"] - np.reshape(values, np.shape(found["values"])), axis=1
        ).max()
        / max(found["bar"], 1e-12 * np.abs(values).max())
        for name, found in job["answers"].items()
        if (values := right["values"].get(name))
    ]


def verdict(jobs: list[dict], references: list[dict]) -> tuple[Table, bool]:
    """A job that failed counts as a bar that does not hold."""
    pairs = [pair for pair in zip(jobs, references, strict=True) if pair[1]["estimate"] is not None]
    found = np.concatenate([ratios(*pair) for pair in pairs])
    failed = sum(job["status"] == "failed" for job in jobs)
    within, median = np.sum(found <= 1) / (len(found) + failed), 1 / np.median(found)
    facts = [
        ("jobs", len(jobs)),
        ("in 3D", sum(job["form"] == "3D" for job in jobs)),
        ("failed", failed),
        ("short of 0.5%", sum(job["status"] in ("short", "interrupted") for job in jobs)),
        ("with no reference", len(jobs) - len(pairs)),
        ("median bar of a reference", percent(np.median([each["estimate"] for _, each in pairs]))),
        ("bars", len(found)),
        ("error within the bar", percent(within)),
        ("largest error over bar", f"{found.max():.2f}"),
        ("median bar over error", f"{median:.2f}"),
    ]
    return Table(facts), within >= 0.95 and found.max() <= 3 and median < 4


def rows(path: Path, seeds: Iterable[int], find: Callable[[int], dict]) -> list[dict]:
    """From the file, to which any that it lacks are added."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    known = {row["seed"]: row for row in map(json.loads, path.read_text().splitlines())}
    for seed in (seed for seed in seeds if seed not in known):
        known[seed] = find(seed)
        with path.open("a") as file:
            print(json.dumps(known[seed]), file=file)
        print(path.stem, seed, flush=True)
    return [known[seed] for seed in seeds]


def sharpened(path: Path, jobs: list[dict], references: list[dict]) -> list[dict]:
    """The references, with those that fail a bar replaced by sharper ones from the file."""
    doubted = [
        job["seed"]
        for job, right in zip(jobs, references, strict=True)
        if right["estimate"] and job["form"] != "3D" and max(ratios(job, right), default=0) > 1
    ]
    sharper = rows(path, doubted, partial(reference, sharpening=SHARPENING))
    by_seed = {each["seed"]: each for each in references + sharper}
    return list(by_seed.values())


def main(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("seeds", type=int, nargs="*", default=[25_950, 26_149])
    parser.add_argument("--out", type=Path, default=Path("out/estimates.jsonl"))
    parser.add_argument("--references", type=Path, default=Path("out/references.jsonl"))
    options = parser.parse_args(words)
    seeds = range(options.seeds[0], options.seeds[-1] + 1)
    jobs, references = rows(options.out, seeds, trial), rows(options.references, seeds, reference)
    table, holds = verdict(
        jobs, sharpened(options.references.with_suffix(".sharper.jsonl"), jobs, references)
    )
    print(table.text())
    return int(not holds)
