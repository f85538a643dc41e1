"""Finding a case by its built-in name or its file, and changing its keys."""

import inspect
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from cutfem_vp.cases.builtin import classics, deposits, particles, processes, verification
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.files import as_key, read_table, set_key
from cutfem_vp.errors import InputError, suggest
from cutfem_vp.spec import as_word

BUILT_IN: dict[str, Callable[..., Case]] = {
    "cylinder": particles.cylinder,
    "sphere": particles.sphere,
    "sphere-cube": particles.sphere_cube,
    "taylor-green": verification.taylor_green,
    "poiseuille": verification.poiseuille,
    "pipe": verification.pipe,
    "couette": verification.couette,
    "cavity": classics.cavity,
    "dfg-2d-1": classics.dfg_2d_1,
    "dfg-2d-3": classics.dfg_2d_3,
    "square": classics.square,
    "cylinder-array": classics.cylinder_array,
    "sphere-array": classics.sphere_array,
    "slump": deposits.slump,
    "l-box": deposits.l_box,
    "strand": deposits.strand,
    "heated-tube": processes.heated_tube,
    "waxy-restart": processes.waxy_restart,
    "cementing": processes.cementing,
}


def parameters(name: str) -> dict[str, Any]:
    """The parameters of a built-in case, with their defaults."""
    return {p.name: p.default for p in inspect.signature(BUILT_IN[name]).parameters.values()}


def load(source: str | PathLike[str] | Case, settings: Mapping[str, Any] | None = None) -> Case:
    """A built-in case by name, a case file, or a given case, with `settings` applied.

    A setting is a parameter of the case (`bingham`) or a dotted key (`fluid.yield_stress`).
    """
    settings = dict(settings or {})
    known = list(Case.model_fields)
    if isinstance(source, Case):
        table = source.to_table()
    elif isinstance(source, str) and as_word(source) in BUILT_IN:
        defaults = parameters(as_word(source))
        known += defaults
        own = {as_key(key): settings.pop(key) for key in list(settings) if as_key(key) in defaults}
        table = _build(as_word(source), own).to_table()
    elif Path(source).exists() or Path(source).suffix:
        table = read_table(Path(source))
    else:
        raise InputError(str(source), f"no such file or case; {suggest(str(source), BUILT_IN)}")
    names = list(table["parameters"]) if isinstance(table.get("parameters"), dict) else []
    for key, value in settings.items():
        if key.lower() in map(str.lower, names):
            key = f"parameters.{key}"
        elif as_key(key.split(".")[0]) not in known:
            cure = suggest(key, names + known)
            raise InputError(key, f"is no parameter, nor a dotted key like fluid.density; {cure}")
        set_key(table, key, value)
    return Case(**table)


def _build(name: str, arguments: dict[str, Any]) -> Case:
    for key, value in arguments.items():
        try:
            arguments[key] = float(value)
        except (TypeError, ValueError):
            raise InputError(key, f"should be a number, not {value!r:.60}") from None
        try:
            BUILT_IN[name](**{key: arguments[key]})
        except InputError as error:
            raise InputError(key, error.problem) from None
    return BUILT_IN[name](**arguments)
