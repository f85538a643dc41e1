"""The TOML form of a case."""

import codecs
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from cutfem_vp.cases.case import Case
from cutfem_vp.errors import InputError

MAX_BYTES = 1 << 20
MAX_NESTING = 32

_SPELLINGS = {"centre": "center", "regularisation": "regularization", "regularised": "regularized"}


def as_key(text: str) -> str:
    """A key in its one spelling: lower case, with underscores."""
    key = "_".join(text.lower().replace("-", " ").split())
    return _SPELLINGS.get(key, key)


def read_table(path: Path) -> dict[str, Any]:
    """The file's tables, with keys in their one spelling and file paths made absolute."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(str(path), f"a case file may have {MAX_BYTES} bytes; is this one?")
        table = tomllib.loads(_decode(path))
    except OSError as error:
        raise InputError(str(path), f"cannot be read: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(str(path), f"is not valid TOML: {error}") from None
    except RecursionError:
        raise InputError(str(path), f"tables may be nested {MAX_NESTING} deep") from None
    return {"name": path.stem} | tidy(table, path.resolve().parent)


def _decode(path: Path) -> str:
    content = path.read_bytes()
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(str(path), f"line {line} is not UTF-8; save the file as UTF-8") from None


def tidy(value: Any, folder: Path, where: tuple[str, ...] = ()) -> Any:
    """Respell the keys of nested tables, and resolve each `file` against `folder`."""
    if len(where) > MAX_NESTING:
        raise InputError(".".join(where[:3]), f"tables may be nested {MAX_NESTING} deep")
    if isinstance(value, list):
        return [tidy(item, folder, (*where, str(index))) for index, item in enumerate(value)]
    if isinstance(value, dict):
        table: dict[str, Any] = {}
        for spelling, item in value.items():
            key = spelling.lower() if where == ("solvers",) else as_key(spelling)
            if key in table:
                raise InputError(".".join((*where, key)), "is given twice; keep one")
            table[key] = tidy(item, folder, (*where, key))
        return table
    if where[-1:] == ("file",) and isinstance(value, str):
        return str(folder / Path(value.replace("\\", "/")).expanduser())
    return value


def set_key(table: dict[str, Any], dotted: str, value: Any) -> None:
    """Set a dotted key. An entry of a list is found by its position, or a body by its name."""
    parts = dotted.split(".")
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
        if depth == len(parts) - 1:
            node[key] = tidy(value, Path.cwd(), (str(key),))
        else:
            node = node[key] if isinstance(node, list) else node.setdefault(key, {})


def to_toml(case: Case) -> str:
    """The case as the text of a case file."""
    lines = []

    def write(header: str, table: Mapping[str, Any]) -> None:
        lines.extend(
            [header, *(f"{key} = {_inline(key, item)}" for key, item in table.items()), ""]
        )

    for key, value in case.to_table().items():
        if isinstance(value, dict):
            write(f"[{key}]", value)
        elif isinstance(value, list):
            for item in value:
                write(f"[[{key}]]", item)
        else:
            lines.extend([f"{key} = {_inline(key, value)}", ""])
    return "\n".join(lines)


def _inline(key: str, value: Any) -> str:
    """One value on one line, which tomli-w does not offer for lists and tables."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{k} = {_inline(k, item)}' for k, item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(_inline(key, item) for item in value)}]"
    if callable(value):
        raise InputError(key, "is a Python function, which a case file cannot hold; use a formula")
    plain = str(value) if isinstance(value, Path) else value
    return tomli_w.dumps({"value": plain}).removeprefix("value = ").strip()
