"""`cutfem-vp sensitivity`, `seek` and `calibrate`."""

from argparse import Namespace
from typing import Any

from cutfem_vp.cli.console import DONE, FAILED, Console
from cutfem_vp.cli.run import occupy, reserve, settings
from cutfem_vp.cli.studies import conclude, default_directory, finish, resumable, solve_keywords
from cutfem_vp.parallel import finished_first, world
from cutfem_vp.studies import seek as seeking
from cutfem_vp.studies import sensitivity as differentiating
from cutfem_vp.studies.calibrate import Calibrator

_RESULT = "result.vtkhdf"


def sensitivity(options: Namespace, console: Console) -> int:
    _reserve(differentiating.Sensitivity, options, console)
    keywords = _keywords(options, console)
    study = differentiating.sensitivity(options.case, options.to, of=options.of, **keywords)
    return _finish(study, options, console)


def seek(options: Namespace, console: Console) -> int:
    _reserve(seeking.Seek, options, console)
    (answer, target), keywords = options.target, _keywords(options, console)
    study = seeking.seek(
        options.case, options.vary, answer, target, between=options.between, **keywords
    )
    return _finish(study, options, console)


def calibrate(options: Namespace, console: Console) -> int:
    calibrator = Calibrator(
        options.case,
        options.data,
        options.fit,
        columns=options.columns,
        **_keywords(options, console),
    )
    out = options.out or default_directory(calibrator.family.case, "calibrate", calibrator.identity)
    with resumable(out, options, console):
        study = calibrator.run(out, options.overwrite)
    return finish(study, out, console)


def _keywords(options: Namespace, console: Console) -> dict[str, Any]:
    own = {"solver": options.solver, "n": options.n, "settings": settings(options)}
    return solve_keywords(options) | own | {"progress": console.progress}


def _reserve(kind: Any, options: Namespace, console: Console) -> None:
    if (out := options.out) is not None:
        occupy(out, console)
        reserve(out, [_RESULT, *(path.name for path in kind.files(out))], options.overwrite)


def _finish(
    study: differentiating.Sensitivity | seeking.Seek, options: Namespace, console: Console
) -> int:
    conclude(study, console)
    if (out := options.out) is not None:
        with finished_first(world()):
            study.result.save(out / _RESULT, overwrite=options.overwrite)
            study.save(out, overwrite=options.overwrite)
        console.note(f"wrote {study.files(out)[-1]} and {_RESULT}, and the numbers as CSV and JSON")
    return DONE if study.converged else FAILED
