"""Do `steady`'s error bars hold? Random jobs at the default accuracy, against far finer solves.

    python -m benchmarks.validation estimates [FIRST LAST] [--out FILE]

The estimator's constants were set on seeds under 2000. A job is a line of the file,
so a run resumes, and several can share the work. It exits 1 if the bars do not hold.
"""

import argparse
import json
from pathlib import Path

import numpy as np

import cutfem_vp as vp
from benchmarks.validation.random_jobs import random_job
from cutfem_vp.results.answers.listing import answer_differences
from cutfem_vp.results.tables import Table, percent

FINER = {2: 4, 3: 2.5}
"""How many times smaller the reference's own estimate is."""
FINEST = 2e-5
GIGABYTES = {"job": 0.6, 2: 0.2, 3: 1.5}
"""A job stops there, and so does its reference in each dimension, however far they have got."""


def trial(seed: int) -> dict:
    case = random_job(seed)
    result = vp.solve(case, check=False, max_memory=GIGABYTES["job"])
    row = {
        "seed": seed,
        "name": case.name,
        "form": result.settings["form"],
        "seconds": result.seconds,
    }
    if not result.converged or not (estimate := result.error_estimate):
        return row | {"message": result.message}
    dimension = len(result.settings["cells"])
    accuracy = max(estimate / FINER[dimension], FINEST)
    reference = vp.solve(case, accuracy=accuracy, check=False, max_memory=GIGABYTES[dimension])
    error = max(answer_differences(result, reference).values())
    return row | {"estimate": estimate, "error": error, "reference": reference.error_estimate}


def verdict(rows: list[dict]) -> tuple[Table, bool]:
    """A job that did not converge counts against the bars."""
    solved = [row for row in rows if "error" in row]
    ratios = np.array([row["error"] / row["estimate"] for row in solved])
    within, median = np.sum(ratios <= 1) / len(rows), np.median(1 / np.maximum(ratios, 1e-9))
    finer = [row["estimate"] / row["reference"] for row in solved]
    facts = [
        ("jobs", len(rows)),
        ("in 3D", sum(row["form"] == "3D" for row in rows)),
        ("not converged", len(rows) - len(solved)),
        ("short of 0.5%", sum(row["estimate"] > 0.005 for row in solved)),
        ("median estimate over the reference's", f"{np.median(finer):.1f}"),
        ("error within the estimate", percent(within)),
        ("largest error over estimate", f"{ratios.max():.2f}"),
        ("median estimate over error", f"{median:.2f}"),
    ]
    return Table(facts), within >= 0.95 and ratios.max() <= 3 and median < 5


def main(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("seeds", type=int, nargs="*", default=[2000, 2199])
    parser.add_argument("--out", type=Path, default=Path("out/estimates.jsonl"))
    options = parser.parse_args(words)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.touch()

    def rows() -> list[dict]:
        return [json.loads(line) for line in options.out.read_text().splitlines()]

    for seed in range(options.seeds[0], options.seeds[-1] + 1):
        if all(row["seed"] != seed for row in rows()):
            line = json.dumps(trial(seed))
            with options.out.open("a") as file:
                print(line, file=file)
            print(line, flush=True)
    table, holds = verdict(rows())
    print(table.text())
    return int(not holds)
