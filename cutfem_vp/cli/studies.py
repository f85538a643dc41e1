"""The commands that solve a case several times."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from cutfem_vp.cases.case import Case
from cutfem_vp.cli.console import DONE, FAILED, Console
from cutfem_vp.cli.run import file_stem, keep, occupy, read_case, reserve, settings
from cutfem_vp.errors import InputError, Interrupted
from cutfem_vp.job import Progress
from cutfem_vp.parallel import finished_first, world
from cutfem_vp.results.result import Result
from cutfem_vp.solving import default_solver
from cutfem_vp.studies import calibrate as calibrating
from cutfem_vp.studies import compare as comparing
from cutfem_vp.studies import converge as converging
from cutfem_vp.studies import seek as seeking
from cutfem_vp.studies import sensitivity as differentiating
from cutfem_vp.studies import sweep as sweeping
from cutfem_vp.studies import uncertainty as propagating
from cutfem_vp.studies.study import Study


def compare(options: Namespace, console: Console) -> int:
    case, keywords = read_case(options), _keywords(options, console)
    usual = [default_solver(case, options.onset), "dolfinx"]
    solvers = usual if options.solvers is None else options.solvers
    _reserve(comparing.Comparison, solvers, options, console)
    try:
        study = comparing.compare(case, solvers, tolerance=options.tolerance, **keywords)
    except Interrupted as interruption:
        keep(interruption, options.out, console)
        raise
    _finish(study, {result.solver: result for result in study.results}, options, console)
    if study.converged and not study.agrees:
        cure = "try a smaller --accuracy, or a larger -n"
        console.note(f"the solvers disagree beyond the tolerance; {cure}")
    return DONE if study.agrees else FAILED


def sensitivity(options: Namespace, console: Console) -> int:
    _reserve(differentiating.Sensitivity, ["result"], options, console)
    keywords = _keywords(options, console) | _posed(options)
    study = differentiating.sensitivity(to=options.to, of=options.of, **keywords)
    return _finish(study, {"result": study.result}, options, console)


def seek(options: Namespace, console: Console) -> int:
    _reserve(seeking.Seek, ["result"], options, console)
    keywords = _keywords(options, console) | _posed(options) | {"between": options.between}
    answer, target = options.target
    study = seeking.seek(key=options.vary, answer=answer, target=target, **keywords)
    return _finish(study, {"result": study.result}, options, console)


def sweep(options: Namespace, console: Console) -> int:
    if len(options.vary) > 1:
        raise InputError("--vary", "takes one key; fix the others with --set, a sweep for each")
    key, values = options.vary[0]
    if not values:
        raise InputError("--vary", f"needs values; write it like {key}=1,10,100")
    own = {"key": key, "values": values, "keep_fields": not options.no_fields}
    return _resumably(sweeping.sweep, _posed(options) | own, options, console)


def converge(options: Namespace, console: Console) -> int:
    posed = {"case": read_case(options), "solver": options.solver}
    own = {"quantity": options.quantity, "keep_fields": not options.no_fields}
    return _resumably(converging.converge, posed | own, options, console)


def uncertainty(options: Namespace, console: Console) -> int:
    own = {"tolerances": dict(options.tolerance), "keep_fields": not options.no_fields}
    return _resumably(propagating.uncertainty, _posed(options) | own, options, console)


def calibrate(options: Namespace, console: Console) -> int:
    own = {"data": options.data, "fit": options.fit, "columns": options.columns}
    return _resumably(calibrating.calibrate, _posed(options) | own, options, console)


def _posed(options: Namespace) -> dict[str, Any]:
    """For a study that builds its own cases."""
    return {"case": options.case, "settings": settings(options), "solver": options.solver}


def _keywords(options: Namespace, console: Console) -> dict[str, Any]:
    """Of each solve. Options that were not given are left out of a study's identity."""
    given = {"petsc_options": dict(options.petsc), "onset": options.onset}
    return {k: v for k, v in given.items() if v} | {"n": options.n, "progress": console.progress}


def _reserve(kind: type[Study], results: list[str], options: Namespace, console: Console) -> None:
    if (out := options.out) is not None:
        names = [path.name for path in kind.files(out)] + [f"{name}.vtkhdf" for name in results]
        occupy(out, console)
        reserve(out, names, options.overwrite)


def _finish(
    study: Study, results: Mapping[str, Result], options: Namespace, console: Console
) -> int:
    console.conclude(study.summary(), study.table, study.warnings)
    if (out := options.out) is not None:
        console.progress(Progress("writing the report"))
        with finished_first(world()):
            for name, result in results.items():
                result.save(out / f"{name}.vtkhdf", overwrite=options.overwrite)
            study.save(out, overwrite=options.overwrite)
        console.note(f"wrote {study.files(out)[-1]}, and the numbers and results beside it")
    return DONE if study.converged else FAILED


def _resumably(
    question: Callable[..., Study], own: dict[str, Any], options: Namespace, console: Console
) -> int:
    """Run a study that keeps its solves, and saves itself, in a folder."""
    out: Path | None = None

    def folder(case: Case, kind: str, identity: str) -> Path:
        """By default, one that the same command finds again and another study does not."""
        nonlocal out
        if options.out is not None:  # a default folder is shared by the runs of one study
            occupy(options.out, console)
        out = options.out or Path("out") / f"{file_stem(case)}-{kind}-{identity[:6]}"
        return out

    keywords = _keywords(options, console) | own
    try:
        study = question(directory=folder, overwrite=options.overwrite, **keywords)
    except KeyboardInterrupt as interruption:
        if out is not None:
            cure = "run the command again to go on"
            interruption.add_note(f"the finished solves are in {out}; {cure}")
        raise
    console.conclude(study.summary(), study.table, study.warnings)
    console.note(f"wrote {study.files(str(out))[-1]}, and the numbers beside it as CSV and JSON")
    return DONE if study.converged else FAILED
