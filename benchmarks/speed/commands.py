"""Whole commands, timed as a user waits for them, and their first runs on empty caches."""

import compileall
import json
import shutil
import subprocess
import sys
import time
from functools import partial
from math import inf
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.speed.machine import end_with_descendants, launcher
from benchmarks.speed.probe import ROOT, environment
from benchmarks.speed.rounds import Found, Plan, ratios, seconds, under, with_range
from cutfem_vp.results.tables import Table


def command(
    words: list[str],
    *,
    ranks: int = 1,
    source: Path = ROOT,
    variables: dict[str, str] | None = None,
    limit: float | None = None,
) -> Found:
    """Its time on two cores, and its JSON. One that outlasts `limit` seconds is `stopped`."""
    began = time.perf_counter()
    with subprocess.Popen(
        [*launcher(ranks), sys.executable, "-m", "cutfem_vp", *words],
        cwd=source,
        env=environment(2 // ranks) | (variables or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            output, errors = process.communicate(timeout=None if limit == inf else limit)
        except subprocess.TimeoutExpired:
            end_with_descendants(process.pid)
            return {"seconds": limit, "stopped": True}
    found = {"seconds": time.perf_counter() - began, "stopped": False}
    summary = json.loads(output or "{}") if "--json" in words else {}
    if process.returncode and "converged" not in summary:
        raise RuntimeError(f"`{' '.join(words)}` failed:\n{errors}")
    print(f"{' '.join(words)}: {found['seconds']:.3g} s", file=sys.stderr)
    return summary | found | {"solve_seconds": summary.get("seconds")}


def to_bytecode(source: Path) -> None:
    """As installing does. Python may have been told not to do it as it runs."""
    compileall.compile_dir(source / "cutfem_vp", quiet=1)


def _empty_caches(folder: str) -> dict[str, str]:
    return dict.fromkeys(["NUMBA_CACHE_DIR", "CUTFEM_VP_CACHE", "XDG_CACHE_HOME"], folder)


def _cold(words: list[str], source: Path = ROOT) -> Found:
    with TemporaryDirectory() as folder:
        return command(words, source=source, variables=_empty_caches(folder))


def export(baseline: str, folder: Path) -> None:
    """Copy the package from another folder, or from a commit."""
    if (other := Path(baseline, "cutfem_vp")).is_dir():
        shutil.copytree(other, folder / other.name, ignore=shutil.ignore_patterns("__pycache__"))
    else:
        archive = subprocess.check_output(["git", "archive", baseline, "cutfem_vp"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    to_bytecode(folder)


def first_run(plan: Plan) -> list[Table]:
    """The first 3D run of `steady`, beside the baseline's. Nearly all of it is compiling."""
    line = "--version" if plan.tiny else "run sphere -n 8"
    with TemporaryDirectory() as folder:
        export(baseline := plan.baseline or "d24b037", Path(folder))
        rivals = [partial(_cold, line.split(), source) for source in (ROOT, Path(folder))]
        ours, theirs = plan.take_turns(rivals)
    shares = ratios(ours, theirs)
    row = [f"`{line}`", seconds(ours), seconds(theirs), with_range(shares), under(0.5, shares)]
    return [Table([row], ["Command", "First run", f"At {baseline}", "Ratio", "Target"])]


def start_up(plan: Plan) -> list[Table]:
    """Small jobs, each from empty caches and then with those that it leaves."""
    lines = [
        "--help",
        "run cylinder -n 16 --solver dolfinx",
        "run cylinder -n 16",
        "run taylor-green -n 16",
    ]
    rows = []
    for line in lines[:2] if plan.tiny else lines:
        with TemporaryDirectory() as folder:
            run = partial(command, line.split(), variables=_empty_caches(folder))
            rows.append([f"`{line}`", seconds([run()]), seconds(*plan.take_turns([run]))])
    return [Table(rows, ["Command", "First run", "Later runs"])]
