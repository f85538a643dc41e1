"""Using gmsh, of which a process has only one, without meeting the calling script's own work."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from cutfem_vp.fem.requirements import require_gmsh

_OPTIONS = {
    "General.Terminal": 0,
    "General.NumThreads": 1,  # threads would make the mesh differ from run to run
    "General.AbortOnError": 2,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.LcIntegrationPrecision": 1e-5,
}
_LISTED = re.compile(r"^([\w.\[\]]+) = (.)(?!.*\(read-only\)$)", re.MULTILINE)


@contextmanager
def gmsh_session() -> Iterator[Any]:
    """gmsh with a model of our own, and with its default options apart from ours."""
    gmsh = require_gmsh()
    with _borrowed(gmsh) if gmsh.isInitialized() else _started(gmsh):
        for name, value in _OPTIONS.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.add("cutfem_vp")
        yield gmsh


@contextmanager
def _started(gmsh: Any) -> Iterator[None]:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        yield
    finally:
        gmsh.finalize()


@contextmanager
def _borrowed(gmsh: Any) -> Iterator[None]:
    model, views = gmsh.model.getCurrent(), set(gmsh.view.getTags())
    settings = _changed_options(gmsh)
    gmsh.option.restoreDefaults()
    try:
        yield
    finally:
        for view in set(gmsh.view.getTags()) - views:
            gmsh.view.remove(view)
        gmsh.model.remove()
        gmsh.model.setCurrent(model)
        gmsh.option.restoreDefaults()
        for restore in settings:
            restore()


def _changed_options(gmsh: Any) -> list[Callable[[], None]]:
    """A call that sets it again, for each option that differs from its default.

    Only a file of options lists them, and it rounds their values.
    """
    option = gmsh.option
    terminal = option.getNumber("General.Terminal")
    option.setNumber("General.Terminal", 0)
    try:
        with TemporaryDirectory() as folder:
            gmsh.write(str(path := Path(folder) / "changed.opt"))
            listed = _LISTED.findall(path.read_text(errors="replace"))
    finally:
        option.setNumber("General.Terminal", terminal)
    settings = []
    for name, first in [("General.Terminal", "0"), *listed]:
        if first == '"':
            settings.append(partial(option.setString, name, option.getString(name)))
        elif first != "{":
            settings.append(partial(option.setNumber, name, option.getNumber(name)))
        elif ".Color." in name:
            settings.append(partial(option.setColor, name, *option.getColor(name)))
    return list(settings)
