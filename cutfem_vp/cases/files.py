"""The TOML form of a case."""

import os
import re
import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import tomli_w

from cutfem_vp.cases.case import Case
from cutfem_vp.errors import InputError, naming
from cutfem_vp.text import MAX_NESTING, decode, has_deep_key, mend, read_bytes

MAX_BYTES = 1 << 20

_NAMED = "outputs", "parameters", "fields"
"""The tables whose keys are the user's own names."""
_SPELLINGS = {"centre": "center", "regularisation": "regularization", "regularised": "regularized"}
_QUOTED_OR_LOOSE = re.compile(
    r"""(?P<path>\b(?:file|data|mesh)\s*=\s*"(?:(?!\\u[0-9a-f]{4})[^"\n])*")
    | "(?:[^"\\\n]|\\.)*"? | '[^'\n]*' | \#.*
    | (?P<boolean>\b(?:true|false)\b)
    | (?P<number>(?<![\w.])(?:\.\d+|\d+\.(?=e[-+\u2212\d]|[^\w.]|$)))
    | (?P<space>[\xa0\u202f]) | (?P<minus>\u2212)""",
    re.VERBOSE | re.IGNORECASE,
)
_CURES = {
    "\N{REPLACEMENT CHARACTER}": "save the file as UTF-8",
    "^```": "remove the code fence",
    "[\u2018\u2019\u201c\u201d]": "use straight quotes",
    r"=\s*-?\d+,\d+\s*(#|$)": "write decimals with a point",
    r"[=\[,]\s*-?[\d.]+(e-?\d+)?\s*[a-df-zA-Z]": 'quote a number with its unit, as in "50 Pa"',
    r"[=\[,]\s*[a-zA-Z][^=]*$": "put words and formulas in quotes",
}


def as_key(text: str) -> str:
    """A key in its one spelling: lower case, with underscores."""
    key = "_".join(text.lower().replace("-", " ").split())
    return _SPELLINGS.get(key, key)


def read_table(path: Path) -> dict[str, Any]:
    """The file's tables, with keys in their one spelling and file paths made absolute."""
    with naming(str(path)):
        table = _parse(decode(read_bytes(path, MAX_BYTES)))
    tidied = tidy(table, path.absolute().parent)  # first, since it bounds the depth
    if "\N{REPLACEMENT CHARACTER}" in str(table):  # in comments, any code page will do
        raise InputError(str(path), "is neither Unicode nor Windows-1252; save the file as UTF-8")
    return {"name": path.stem} | tidied


def _parse(text: str) -> dict[str, Any]:
    text = _QUOTED_OR_LOOSE.sub(_tighten, text)
    if has_deep_key(text):
        raise InputError("", f"tables may be nested {MAX_NESTING} deep")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("", f"tables may be nested {MAX_NESTING} deep") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        cure = next((cure for sign, cure in _CURES.items() if re.search(sign, line)), "correct it")
        quote = f" in {line[:60]!r}" if line else ""
        raise InputError("", f"is not valid TOML: {error}{quote}; {cure}") from None


def _tighten(match: re.Match[str]) -> str:
    """Mend what TOML forbids but can mean only one thing."""
    if match["path"]:
        return re.sub(r"\\+", "/", match[0])
    if match["boolean"]:
        return match[0].lower()
    if match["number"]:
        return re.sub(r"\.(?!\d)", ".0", re.sub(r"^\.", "0.", match[0]))
    return " " if match["space"] else "-" if match["minus"] else match[0]


def _holds_names(where: tuple[str, ...]) -> bool:
    return (
        where in [(table,) for table in _NAMED]
        or where[::2] == ("fields", "on") == where[:1] + where[-1:]
    )


def tidy(value: Any, folder: Path, where: tuple[str, ...] = ()) -> Any:
    """Respell the keys of nested tables, and resolve the names of files against `folder`."""
    if len(where) > MAX_NESTING:
        raise InputError(".".join(where[:3]), f"tables may be nested {MAX_NESTING} deep")
    if isinstance(value, list):
        return [tidy(item, folder, (*where, str(index))) for index, item in enumerate(value)]
    if isinstance(value, dict):
        table: dict[str, Any] = {}
        for spelling, item in value.items():
            key = spelling.lower() if where == ("solvers",) else as_key(spelling)
            key = spelling if _holds_names(where) else key
            if key in table:
                raise InputError(".".join((*where, key)), "is given twice; keep one")
            table[key] = tidy(item, folder, (*where, key))
        return table
    is_path = where[-1:] == ("file",) or where in (("fluid", "data"), ("domain", "mesh"))
    if is_path and isinstance(value, str):
        path = Path(_as_file_name(value).replace("\\", "/"))
        return str(folder / (path.expanduser() if path.parts[:1] == ("~",) else path))
    return value


def _as_file_name(text: str) -> str:
    """Under an ASCII locale, a name with accents stands for its UTF-8 bytes."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        return os.fsdecode(text.encode("utf-8", "surrogateescape"))
    return text


def set_key(table: dict[str, Any], dotted: str, value: Any) -> None:
    """Set a dotted key. An entry of a list is found by its position, or a body by its name."""
    parts = mend(dotted).split(".")
    node: Any = table
    for depth, part in enumerate(parts):
        key: Any = as_key(part)
        if isinstance(node, list):
            names = [item.get("name") if isinstance(item, dict) else None for item in node]
            choices = {str(i): i for i in range(len(node))} | {
                n: i for i, n in enumerate(names) if n
            }
            if part not in choices:
                raise InputError(dotted, f"has no entry '{part}'; choose from {', '.join(choices)}")
            key = choices[part]
        elif not isinstance(node, dict):
            raise InputError(dotted, f"'{parts[depth - 1]}' is a single value; set it as a whole")
        elif _holds_names(tuple(map(as_key, parts[:depth]))):  # a name keeps its spelling
            key = next((name for name in node if name.lower() == part.lower()), part)
        elif depth == 1 and as_key(parts[0]) == "boundaries":  # and so does a mesh's group
            key = next((name for name in node if as_key(name) == key), key)
        elif key == "data" and isinstance(node.get(key), str):
            node[key] = {"file": node[key]}  # so that `fluid.data.step` can be set beside it
        if depth == len(parts) - 1:
            node[key] = tidy(value, Path.cwd(), (*map(as_key, parts[:-1]), str(key)))
        else:
            node = node[key] if isinstance(node, list) else node.setdefault(key, {})


def to_toml(case: Case) -> str:
    """The case as the text of a case file."""
    lines = []

    def write(header: str, table: Mapping[str, Any]) -> None:
        lines.extend([header, *_entries(table), ""])

    entries = case.to_table().items()
    for key, value in sorted(entries, key=lambda entry: isinstance(entry[1], dict | list)):
        if key == "fields":
            for name, field in value.items():
                write(tomli_w.dumps({key: {name: {}}}).strip(), field)
        elif isinstance(value, dict):
            write(f"[{key}]", value)
        elif isinstance(value, list):
            for item in value:
                write(f"[[{key}]]", item)
        else:
            lines.extend([f"{key} = {_inline(key, value)}", ""])
    return "\n".join(lines)


def escape(toml: str) -> str:
    """The same case in ASCII alone. Other letters stand only in strings, which take escapes."""
    codes = map(ord, toml)
    return "".join(
        chr(c) if c < 128 else f"\\u{c:04x}" if c < 0x10000 else f"\\U{c:08x}" for c in codes
    )


def _entries(table: Mapping[str, Any]) -> list[str]:
    return [
        f"{tomli_w.dumps({key: 0}).removesuffix('0\n')}{_inline(key, value)}"
        for key, value in table.items()
        if value is not None
    ]


def _inline(key: str, value: Any) -> str:
    """One value on one line, which tomli-w does not offer for lists and tables."""
    if isinstance(value, dict):
        return f"{{ {', '.join(_entries(value))} }}"
    if isinstance(value, list):
        return f"[{', '.join(_inline(key, item) for item in value)}]"
    if callable(value):
        raise InputError(key, "is a Python function, which a case file cannot hold; use a formula")
    plain = mend(str(value)) if isinstance(value, PathLike) else value
    return tomli_w.dumps({"value": plain}).removeprefix("value = ").strip()
