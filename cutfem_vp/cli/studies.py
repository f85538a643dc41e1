"""`cutfem-vp compare`, `sweep`, `converge` and `uncertainty`."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cutfem_vp.cases.case import Case
from cutfem_vp.cli.console import DONE, FAILED, Console
from cutfem_vp.cli.run import file_stem, keep, occupy, read_case, reserve, settings
from cutfem_vp.errors import InputError, Interrupted
from cutfem_vp.job import Progress
from cutfem_vp.parallel import finished_first, together, world
from cutfem_vp.solving import default_solver
from cutfem_vp.studies import compare as comparing
from cutfem_vp.studies import converge as converging
from cutfem_vp.studies import sweep as sweeping
from cutfem_vp.studies import uncertainty as propagating
from cutfem_vp.studies.study import Study


def compare(options: Namespace, console: Console) -> int:
    case, out = read_case(options), options.out
    usual = [default_solver(case, options.onset), "dolfinx"]
    solvers = usual if options.solvers is None else options.solvers
    if out is not None:
        reports = [path.name for path in comparing.Comparison.files(out)]
        occupy(out, console)
        reserve(out, [*reports, *(f"{name}.vtkhdf" for name in solvers)], options.overwrite)
    try:
        study = comparing.compare(
            case,
            solvers,
            n=options.n,
            tolerance=options.tolerance,
            progress=console.progress,
            **solve_keywords(options),
        )
    except Interrupted as interruption:
        keep(interruption, out, console)
        raise
    conclude(study, console)
    if out is not None:
        console.progress(Progress("writing the report"))
        with finished_first(world()):
            for result in study.results:
                result.save(out / f"{result.solver}.vtkhdf", overwrite=options.overwrite)
            study.save(out, overwrite=options.overwrite)
        console.note(f"wrote {study.files(out)[-1]}")
    if study.converged and not study.agrees:
        console.note(
            "the solvers disagree beyond the tolerance; try a smaller --accuracy, or a larger -n"
        )
    return DONE if study.agrees else FAILED


def sweep(options: Namespace, console: Console) -> int:
    if len(options.vary) > 1:
        raise InputError("--vary", "takes one key; fix the others with --set, a sweep for each")
    (key, values), fixed = options.vary[0], settings(options)
    if not values:
        raise InputError("--vary", f"needs values; write it like {key}=1,10,100")
    with together(world()):
        first = sweeping.vary(options.case, key, values[0], fixed)
    identity = sweeping.sweep_identity(
        first, key, options.solver, options.n, solve_keywords(options)
    )
    out = options.out or default_directory(first, "sweep", identity)
    with resumable(out, options, console):
        study = sweeping.sweep(
            options.case,
            key,
            values,
            n=options.n,
            settings=fixed,
            **_shared(options, console, out),
        )
    return finish(study, out, console)


def converge(options: Namespace, console: Console) -> int:
    case = read_case(options)
    identity = converging.convergence_identity(case, options.solver, solve_keywords(options))
    out = options.out or default_directory(case, "converge", identity)
    with resumable(out, options, console):
        study = converging.converge(
            case, options.n, quantity=options.quantity, **_shared(options, console, out)
        )
    return finish(study, out, console)


def uncertainty(options: Namespace, console: Console) -> int:
    case, tolerances = read_case(options), dict(options.tolerance)
    identity = propagating.uncertainty_identity(
        case, options.solver, options.n, solve_keywords(options), tolerances
    )
    out = options.out or default_directory(case, "uncertainty", identity)
    with resumable(out, options, console):
        keywords = _shared(options, console, out)
        keywords |= {"n": options.n, "settings": settings(options)}
        study = propagating.uncertainty(options.case, tolerances=tolerances, **keywords)
    return finish(study, out, console)


def solve_keywords(options: Namespace) -> dict[str, Any]:
    """Those of each solve that are given. They are part of a study's identity."""
    given = {"petsc_options": dict(options.petsc), "onset": options.onset}
    return {key: value for key, value in given.items() if value}


def _shared(options: Namespace, console: Console, out: Path) -> dict[str, Any]:
    return solve_keywords(options) | {
        "solver": options.solver,
        "directory": out,
        "keep_fields": not options.no_fields,
        "overwrite": options.overwrite,
        "progress": console.progress,
    }


def default_directory(case: Case, study: str, identity: str) -> Path:
    """A study's folder, which the same command finds again and another study does not."""
    return Path("out") / f"{file_stem(case)}-{study}-{identity[:6]}"


@contextmanager
def resumable(out: Path, options: Namespace, console: Console) -> Iterator[None]:
    if options.out is not None:  # a default folder is shared by the runs of one study
        occupy(out, console)
    try:
        yield
    except KeyboardInterrupt as interruption:
        interruption.add_note(f"the finished solves are in {out}; run the command again to go on")
        raise


def conclude(study: Study, console: Console) -> None:
    console.conclude(study.summary(), study.table)
    for warning in study.warnings if console.as_json else ():
        console.note(f"warning: {warning}")


def finish(study: Study, out: Path, console: Console) -> int:
    conclude(study, console)
    console.note(f"wrote {study.files(out)[-1]}, and the numbers beside it as CSV and JSON")
    return DONE if study.converged else FAILED
