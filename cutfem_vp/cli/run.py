"""`cutfem-vp run` and `onset`: solve one case, print its answer and write its files."""

import math
import re
import shlex
from argparse import Namespace
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any

from cutfem_vp.cases import load, to_toml
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.tables import as_accuracy
from cutfem_vp.cli.console import DONE, FAILED, Console
from cutfem_vp.errors import InputError, Interrupted
from cutfem_vp.job import Progress
from cutfem_vp.parallel import finished_first, on_root, together, world
from cutfem_vp.results import output
from cutfem_vp.results.result import Result
from cutfem_vp.results.summary import Summary
from cutfem_vp.solving import default_solver, follows_paths, solve

_FILES = ("result.vtkhdf", "result.json", "result.toml", "history.csv")


def onset(options: Namespace, console: Console) -> int:
    return run(options, console, limit=True)


def run(options: Namespace, console: Console, limit: bool = False) -> int:
    case, out = read_case(options), options.out
    solver = options.solver or default_solver(case, limit)
    marches = follows_paths(case, solver) or solver == "transient"
    if options.vtu and out is None:
        raise InputError("--vtu", "needs a place for the files; add --out DIR")
    if out is not None:
        occupy(out, console)
        reserve(out, ["result.vtu"] * options.vtu, options.overwrite)
        reserve(out, [*_FILES, *["result.bp"] * (solver == "dolfinx")], options.overwrite)
    keywords: dict[str, Any] = {"petsc_options": dict(options.petsc), "onset": limit}
    if options.start is not None:
        from cutfem_vp.results.reader import load_result

        keywords["start"] = load_result(options.start)
    for warning in case.warnings_of(limit):  # now, since the solve may be long and in vain
        console.note(f"warning: {warning}")
    with finished_first(world()), ExitStack() as stack:
        if options.every is not None:
            keywords["callbacks"] = [_series(options, case, solver, marches, stack)]
        try:
            result = solve(
                case, options.solver, n=options.n, progress=console.progress, directory=out,
                check=False, **keywords,
            )  # fmt: skip
        except Interrupted as interruption:
            if not interruption.finished:
                keep(interruption, out, console)
                raise
            _conclude(interruption.result, case, options, console)
            interruption.add_note("the solve had just finished")
            raise
        stack.close()  # the series is whole before the result is written
        _conclude(result, case, options, console)
    return DONE if result.converged else FAILED


def _conclude(result: Result, case: Case, options: Namespace, console: Console) -> None:
    summary, out = result.summary(), options.out
    console.conclude(summary, result.table)
    if not result.converged:
        console.note(f"{result.solver} did not converge: {result.message}")
    said = case.warnings_of(result.is_limit)
    for warning in result.warnings if console.as_json else ():
        if warning not in said:
            console.note(f"warning: {warning}")
    if out is not None:
        console.progress(Progress("writing the result"))
        # After a march, the result's own case has the bodies and their drives as they are then.
        is_given = "step_tolerance" in result.settings and result.solver != "projection"
        _write(result, summary, case if is_given else result.case, out, options.overwrite)
        if options.vtu:
            result.save(out / "result.vtu", overwrite=options.overwrite)
        console.note(f"wrote {out / _FILES[0]}")


def read_case(options: Namespace) -> Case:
    with together(world()):
        return load(options.case, settings(options))


def settings(options: Namespace) -> dict[str, Any]:
    """The keys of the case that the options set. The accuracy is one, so files record it."""
    if getattr(options, "accuracy", None) is None:
        return dict(options.set)
    return dict(options.set) | {"grid.accuracy": as_accuracy(options.accuracy)}


def occupy(directory: Path, console: Console) -> None:
    """Keep other commands out of the folder until this one is done."""
    on_root(world(), lambda: console.until_done.enter_context(output.occupying(directory)))


def reserve(directory: Path, names: list[str], overwrite: bool) -> None:
    """Refuse now what could not be written after the solve."""

    def check() -> None:
        for name in names:
            output.refuse_to_replace(directory / name, overwrite)
        output.check_writable(directory)

    on_root(world(), check)


def file_stem(case: Case) -> str:
    """The case's name, fit to be part of a file's."""
    return re.sub(r"[^\w.-]+", "-", case.name).strip("-.")[:60] or "case"


def _free(stem: Path) -> Path:
    """The first of STEM.vtkhdf, STEM-2.vtkhdf, ... that does not exist."""
    names = (Path(f"{stem}{f'-{number}' * (number > 1)}.vtkhdf") for number in count(1))
    return on_root(world(), lambda: next(name for name in names if not name.exists()))


def keep(interruption: Interrupted, out: Path | None, console: Console) -> None:
    """Save the latest state under a name that is free, and say so with the interruption."""
    result: Result = interruption.result
    path = _free(out / "interrupted" if out else Path(f"{file_stem(result.case)}-interrupted"))
    console.progress(Progress("keeping the latest state"))
    result.save(path)
    resume = f"--start {shlex.quote(str(path))}"
    if (
        result.solver in ("projection", "transient") or "solves" in result.statistics
    ) and out is not None:
        resume = "--set " + shlex.quote(f"solvers.{result.solver}.restart={out}")
    elif result.case.time or result.is_limit:
        resume = ""
    interruption.add_note(
        f"the latest state is in {path}" + f"; go on with {resume}" * bool(resume)
    )


def _series(
    options: Namespace, case: Case, solver: str, marches: bool, stack: ExitStack
) -> dict[str, Any]:
    if not 0 < options.every < math.inf:
        raise InputError("--every", "is the time between frames; make it positive")
    if options.out is None:
        raise InputError("--every", "needs a place for the series; add --out DIR")
    if not (case.time or solver == "projection"):
        raise InputError("--every", "follows a run in time; add [time], or --solver projection")
    restarted = case.solvers.get(solver, {}).get("restart")  # its earlier frames must stay
    path = _free(options.out / "series") if restarted else options.out / "series.vtkhdf"
    paths = [path, *[path.with_suffix(".pvd")] * options.vtu]
    reserve(options.out, [each.name for each in paths], options.overwrite)
    from cutfem_vp.results.series import Series

    refine = 1 + (marches and case.dimension == 2)  # its cells are few
    files = [
        stack.enter_context(Series(p, overwrite=options.overwrite, refine=refine)) for p in paths
    ]

    def append(result: Result) -> None:
        for file in files:
            file.append(result)

    return {"function": append, "interval": options.every}


def _write(result: Result, summary: Summary, case: Case, out: Path, overwrite: bool) -> None:
    def write_texts() -> None:
        output.write_text(out / "result.json", output.to_json(summary), overwrite)
        output.write_text(out / "history.csv", output.to_csv(result.history), overwrite)
        output.write_text(out / "result.toml", to_toml(case), overwrite)

    on_root(result.comm, write_texts)
    result.save(out / "result.vtkhdf", overwrite=overwrite)
    if result.solver == "dolfinx":
        result.save(out / "result.bp", overwrite=overwrite)
