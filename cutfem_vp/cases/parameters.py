"""`[parameters]`: named numbers, which every other number of a case may be a formula of."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any, Self

import numpy as np
from pydantic import Field

from cutfem_vp.cases.outputs import Output, check_name
from cutfem_vp.errors import InputError, naming
from cutfem_vp.formula import Parameter, as_number, is_angle, using, words_in
from cutfem_vp.spec import Spec, plain
from cutfem_vp.units import has_unit, in_si


class Parametric(Spec):
    """Its fields hold numbers. Its table holds the formulas that gave them, while they still do."""

    parameters: dict[str, float] = Field(default_factory=dict)
    """In SI, with angles in radians."""

    def __init__(self, /, **values: Any) -> None:
        with naming("parameters"):
            given = _as_written(values.get("parameters", {}))
            known = _resolved(given)
        if not given:
            super().__init__(**values)
            return
        if isinstance(outputs := values.get("outputs"), Mapping):
            values["outputs"] = _unread(outputs, known)
        numbers = {name: known[name.lower()].value for name in given}
        units = {"units": "SI"} if any(map(has_unit, given.values())) else {}
        with using(known):
            super().__init__(**values | units | {"parameters": numbers})
        vars(self)["_written"] = plain(values | units | {"parameters": given}), super().to_table()

    def replace(self, **changes: Any) -> Self:
        """New `parameters` join the others, and all that follows from them is found afresh."""
        if "parameters" in changes:
            table, given = self.to_table(), changes["parameters"]
            kept = table.get("parameters", {})
            spellings = {name.lower(): name for name in kept}
            given = {spellings.get(name.lower(), name): value for name, value in given.items()}
            return type(self)(**table | changes | {"parameters": kept | given})
        changed = super().replace(**changes)
        if "_written" in vars(self):
            vars(changed)["_written"] = vars(self)["_written"]
        return changed

    def to_table(self) -> dict[str, Any]:
        now = super().to_table()
        if "_written" not in vars(self):
            return now
        written, then = vars(self)["_written"]
        table = _relinked({name.lower() for name in self.parameters}, written, then, now)
        # What the case has worked out for itself may follow from the parameters too.
        table = {k: v for k, v in table.items() if k in written or then.get(k) != now.get(k)}
        return table | {"parameters": dict(written["parameters"])}


def _as_written(table: Any) -> dict[str, float | str]:
    """With pint's quantities and NumPy's numbers as a case file would hold them."""
    if not isinstance(table, Mapping):
        raise InputError("", f'should be a table, as in length = "10 mm", not {table!r:.60}')
    written: dict[str, float | str] = {}
    for name, value in table.items():
        with naming(str(name)):
            check_name(str(name), [other.lower() for other in written])
            if not str(name).isidentifier():
                raise InputError("", "is no name for a formula; use letters, digits and _")
            if has_unit(value) and not isinstance(value, str):
                value = "{!r} {}".format(*in_si(value))
            if isinstance(value, bool) or not isinstance(value, str | int | float | np.number):
                raise InputError("", f"should be one number or a formula, not {value!r:.60}")
            written[name] = value.item() if isinstance(value, np.number) else value
    return written


def _resolved(given: Mapping[str, float | str]) -> dict[str, Parameter]:
    """By their names in lower case."""
    names = {name.lower(): name for name in given}
    needs = {
        name: [names[word] for word in sorted(_words(value) & names.keys())]
        for name, value in given.items()
    }
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        raise InputError(circle[0], f"is circular: {' needs '.join(circle)}") from None
    known = dict.fromkeys(names, Parameter(np.nan))
    for name in order:
        with naming(name), using(known):
            if has_unit(value := given[name]):
                size, unit = in_si(value)
                known[name.lower()] = Parameter(np.radians(size) if unit == "deg" else size, unit)
            else:
                known[name.lower()] = Parameter(as_number(str(value)), "deg" * is_angle(str(value)))
    return known


def _unread(outputs: Mapping[str, Any], known: Mapping[str, Parameter]) -> dict[str, Any]:
    """The outputs as tables, so that those made in Python also get the parameters' values."""
    for name in (name for name in outputs if str(name).lower() in known):
        raise InputError(f"outputs.{name}", "is a parameter's name too; give it another")
    return {
        name: {key: getattr(output, key) for key in output.model_fields_set}
        if isinstance(output, Output)
        else output
        for name, output in outputs.items()
    }


def _words(value: Any) -> set[str]:
    """Of all the formulas in nested tables and lists."""
    if isinstance(value, dict | list):
        return set().union(*map(_words, value.values() if isinstance(value, dict) else value))
    return words_in(value) if isinstance(value, str) and not has_unit(value) else set()


def _relinked(names: set[str], written: Any, then: Any, now: Any) -> Any:
    """`now`, with each written formula of the `names` whose value has stayed as it was `then`."""
    if not _words(written) & names:
        return now
    if all(isinstance(each, dict) for each in (written, then, now)):
        keys = [*now, *(key for key in written if key not in now and key != "data")]
        found = {key: _relinked(names, *(t.get(key) for t in (written, then, now))) for key in keys}
        return {key: value for key, value in found.items() if value is not None or key in now}
    if all(isinstance(each, list) and len(each) == len(written) for each in (written, then, now)):
        return [_relinked(names, *entries) for entries in zip(written, then, now, strict=True)]
    return plain(written) if then == now else now
