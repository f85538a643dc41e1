"""`cutfem-vp plot`."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from cutfem_vp.cases import load
from cutfem_vp.cli.arguments import PICTURES
from cutfem_vp.cli.console import DONE, Console
from cutfem_vp.errors import InputError, SetupError, suggest
from cutfem_vp.job import Progress
from cutfem_vp.parallel import on_root, world
from cutfem_vp.results import plot as pictures
from cutfem_vp.results.measures.surfaces import MESH_SUFFIXES
from cutfem_vp.results.output import refuse_to_replace
from cutfem_vp.results.plot import curves, picture, scenes
from cutfem_vp.results.reader import load_frames, load_result
from cutfem_vp.results.result import Result
from cutfem_vp.results.series import Series

_KIND_BY_SUFFIX = (
    dict.fromkeys(picture.SUFFIXES, "panels")
    | dict.fromkeys(MESH_SUFFIXES, "mesh")
    | {".gif": "turntable"}
)
_SUFFIXES = {"animation": ".gif", "turntable": ".gif", "mesh": ".ply"}


def plot(options: Namespace, console: Console) -> int:
    for kind in options.kind or ():
        if kind not in PICTURES:
            raise InputError("--kind", f"'{kind}' is unknown; {suggest(kind, PICTURES)}")
    if options.result.suffix.lower() == ".toml":
        return _plot_case(options, console)
    result = load_result(options.result, time=options.time)
    if options.out is not None and options.out.suffix in (".vtu", ".pvd"):
        _convert(result, options)
        console.answer(str(options.out))
        return DONE
    targets = _targets(options, result, console)
    for path in targets.values():
        on_root(result.comm, partial(refuse_to_replace, path, options.overwrite))
    for kind, path in targets.items():
        console.progress(Progress(f"drawing the {kind}"))
        drawing = _draw(kind, result, options)
        on_root(result.comm, partial(drawing.save, path, overwrite=options.overwrite))
        console.answer(str(path))
    return DONE


def _convert(result: Result, options: Namespace) -> None:
    if options.out.suffix == ".vtu":
        result.save(options.out, overwrite=options.overwrite)
        return
    with Series(options.out, overwrite=options.overwrite) as series:
        for frame in _frames(options.result, result) or [result]:
            series.append(frame)


def _plot_case(options: Namespace, console: Console) -> int:
    """Its geometry and its ports."""
    if options.kind:
        raise InputError("--kind", "is for a result; of a case, only the geometry is drawn")
    path = options.out or options.result.parent
    if path.suffix.lower() not in picture.SUFFIXES:
        path /= f"{options.result.stem}-geometry.png"
    case = load(options.result)
    on_root(world(), lambda: pictures.geometry(case).save(path, overwrite=options.overwrite))
    console.answer(str(path))
    return DONE


def _targets(options: Namespace, result: Result, console: Console) -> dict[str, Path]:
    out, source = options.out, options.result
    if out is not None and (kind := _KIND_BY_SUFFIX.get(out.suffix.lower())):
        if len(options.kind or ()) > 1:
            raise InputError("--out", "names one file, but there are several kinds; give a folder")
        moves = result.has_paths or any(body.is_tracked for body in result.case.bodies)
        kind = "animation" if kind == "turntable" and moves else kind
        return {options.kind[0] if options.kind else kind: out}
    folder, prefix = (source, "") if source.is_dir() else (source.parent, f"{source.stem}-")
    return {
        kind: (out or folder) / f"{prefix}{kind}{_SUFFIXES.get(kind, '.png')}"
        for kind in options.kind or _usual_kinds(result, console)
    }


def _usual_kinds(result: Result, console: Console) -> list[str]:
    kinds = ["panels", *["history"] * bool(curves.graphs(result))]
    kinds += ["paths"] * bool(result.settings.get("moving"))
    if result.case.dimension == 3 and result.case.fluid.yield_limit:
        try:
            scenes.import_pyvista()
            kinds.append("surfaces")
        except SetupError as lack:
            console.note(f"the yield surfaces are left out: {lack}")
    return kinds


def _frames(source: Path, result: Result) -> list[Result]:
    """Those of a series, or of the series in a run's folder that lead to its result."""
    files = sorted(source.glob("series*.vtkhdf")) if source.is_dir() else [source]
    frames = {
        frame.time or 0.0: frame
        for path in files
        if "unfinished" not in path.name or path == source
        for frame in load_frames(path)
        if frame.history == result.history[: len(frame.history)]
    }
    return [frames[time] for time in sorted(frames)]


def _draw(kind: str, result: Result, options: Namespace) -> Any:
    view = {key: getattr(options, key) for key in ("normal", "through", "window")}
    match kind:
        case "panels":
            keys = ("show", "grid", "delta", "deviation")
            return pictures.panels(result, **view, **{key: getattr(options, key) for key in keys})
        case "paths":
            return pictures.paths(result, **view)
        case "animation":
            frames = _frames(options.result, result)
            return pictures.animation(frames or result, **view, delta=options.delta)
        case "history":
            return pictures.history(result)
        case "mesh" if any(body.gas for body in result.case.bodies):
            return result.free_surface()
        case "mesh":
            return result.yield_surface(options.delta)
    size = (900, 900) if kind == "surfaces" else (520, 520)
    return pictures.yield_surfaces(result, delta=options.delta, opacity=options.opacity, size=size)
