"""The types of a kernel's arguments as JSON, which means the same in every process.

An array is "float32[3C]", with its number of axes and its layout. A tuple is a list, and a named
tuple is a table that holds its class.
"""

import re
from pkgutil import resolve_name
from typing import Any

from numba import types

_ARRAY = re.compile(r"(readonly )?(\w+)\[(\d+)([CFA])\]")


def describe(kind: Any) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        home = kind.instance_class
        fields = zip(kind.fields, map(describe, kind), strict=True)
        return {"class": f"{home.__module__}:{home.__qualname__}", **dict(fields)}
    if isinstance(kind, tuple | types.BaseTuple):
        return [describe(each) for each in kind]
    if isinstance(kind, types.Array) and kind.aligned:
        return f"{'' if kind.mutable else 'readonly '}{kind.dtype}[{kind.ndim}{kind.layout}]"
    return str(kind)


def parse(description: Any) -> Any:
    """The inverse of `describe`, for numbers, arrays of them, and tuples."""
    if isinstance(description, dict):
        name, *fields = description.values()
        return types.BaseTuple.from_types([parse(each) for each in fields], resolve_name(name))
    if isinstance(description, list):
        return types.BaseTuple.from_types([parse(each) for each in description])
    if match := _ARRAY.fullmatch(description):
        readonly, dtype, axes, layout = match.groups()
        return types.Array(parse(dtype), int(axes), layout, readonly=bool(readonly))
    return types.boolean if description == "bool" else getattr(types, description)
