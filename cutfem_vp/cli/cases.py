"""`cutfem-vp cases`: list the built-in cases, or print one as a case file."""

import codecs
import inspect
import shlex
import sys
from argparse import Namespace
from typing import Any

from cutfem_vp.cases import load, to_toml
from cutfem_vp.cases.builtin.catalog import BUILT_IN, parameters
from cutfem_vp.cases.files import escape
from cutfem_vp.cli.console import DONE, Console
from cutfem_vp.errors import InputError
from cutfem_vp.results.output import plain
from cutfem_vp.results.tables import cell


def cases(options: Namespace, console: Console) -> int:
    if options.name is not None:
        case = load(options.name, dict(options.set))
        # A case file is UTF-8, whatever the locale.
        encoding = getattr(sys.__stdout__, "encoding", None) or "utf-8"
        spell = str if codecs.lookup(encoding).name == "utf-8" else escape
        console.conclude(plain(case.to_table()), lambda: spell(to_toml(case)).rstrip())
        return DONE
    if options.set:
        raise InputError("--set", "changes one case; name it, as in `cases cylinder --set ...`")
    catalog: dict[str, dict[str, Any]] = {
        name: {
            "description": " ".join((inspect.getdoc(build) or "").partition("\n\n")[0].split()),
            "parameters": parameters(name) or build().to_table().get("parameters", {}),
        }
        for name, build in BUILT_IN.items()
    }
    width, lines = max(map(len, catalog)), []
    for name, entry in catalog.items():
        lines.append(f"{name:{width}}  {entry['description']}")
        if defaults := entry["parameters"]:
            pairs = (f"{key}={shlex.quote(cell(value))}" for key, value in defaults.items())
            lines.append(f"{'':{width}}    --set {'  '.join(pairs)}")
    console.conclude(plain(catalog), lambda: "\n".join(lines))
    return DONE
