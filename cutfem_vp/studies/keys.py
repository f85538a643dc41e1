"""A case as a function of some of its numbers, and the names of its answers."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from cutfem_vp.arrays import AXES
from cutfem_vp.cases import load
from cutfem_vp.cases.analysis.outputs import check_outputs
from cutfem_vp.cases.body import Body
from cutfem_vp.cases.boundaries import Boundary
from cutfem_vp.cases.builtin.catalog import BUILT_IN
from cutfem_vp.cases.case import Case, unchecked
from cutfem_vp.cases.files import as_key
from cutfem_vp.cases.outputs import Output
from cutfem_vp.errors import InputError, naming, suggest
from cutfem_vp.results.summary import Summary, si_units
from cutfem_vp.spec import Spec, as_word, unit_of
from cutfem_vp.units import Unit, has_unit, in_si

type Source = str | PathLike[str] | Case | Callable[..., Case]

_NO_SIZES = re.compile(
    r"(fluid|\w+\.[^.]+)\..*\b(center|pivot|translate|rotate|lower|upper|start|end|origin|axis"
    r"|profile|path|at|measured|regularization|rate_floor|facet_angle)\b"
)
"""Places and settings, of which a percentage means nothing."""
_OF_ONSET = "load_factor", "critical_yield_stress"
_HELD = re.compile(
    r"(outputs|ports|pressure_gradient|found_pressures)\..*|bodies\..*\.(force|torque|\w*velocity)\.\d"
    rf"|flow_rate|pressure_drop|drag_coefficient|{'|'.join(_OF_ONSET)}"
)
"""The answers that solves refine for unasked."""


@dataclass(frozen=True)
class Key:
    """A parameter or a dotted key, with its value in the case."""

    name: str
    value: float
    unit: str
    """Empty unless the case is in SI."""

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def number(self, value: Any) -> float:
        with naming(self.name):
            return as_number(value, self.unit)


@dataclass(frozen=True)
class Axis:
    """A variable to search a key's values by, in which a step is a relative change."""

    size: float
    linear: float
    """The size of value under which the variable is no logarithm. Zero if the key is positive."""
    least: float
    """Of the variable."""

    @property
    def is_log(self) -> bool:
        return not self.linear

    def place(self, value: float) -> float:
        return float(np.log(value / self.size) if self.is_log else np.asinh(value / self.linear))

    def value(self, place: float) -> float:
        with np.errstate(over="ignore"):
            value = self.size * np.exp(place) if self.is_log else self.linear * np.sinh(place)
        return float(f"{value:.14g}")

    def rate(self, value: float) -> float:
        """The value's derivative to the variable."""
        return float(np.hypot(value, self.linear))


def as_number(value: Any, unit: str) -> float:
    """In SI, and checked against the `unit` if that is known."""
    if has_unit(value):
        value = Unit(unit).convert(value, {}) if unit else in_si(value)[0]
    if isinstance(value, bool) or not isinstance(value, int | float | np.number):
        raise InputError("", f"should be one number, not {value!r:.60}")
    if not np.isfinite(value):
        raise InputError("", f"should be finite, not {value}")
    return float(value)


class Family:
    """`source` is what `cases.load` takes, or a function whose keywords are the parameters."""

    def __init__(self, source: Source, settings: Mapping[str, Any] | None = None) -> None:
        self._source, self._settings = source, dict(settings or {})
        build = BUILT_IN.get(as_word(source)) if isinstance(source, str) else source
        signature = inspect.signature(build).parameters if callable(build) else {}
        self._arguments = {name: each.default for name, each in signature.items()}
        self._arguments |= {k: v for k, v in self._settings.items() if k in signature}
        self.case = source if isinstance(source, Case) and not settings else self._built({})
        self._written = self.case.to_table().get("parameters", {})

    def _built(self, changes: Mapping[str, Any]) -> Case:
        source, settings = self._source, self._settings | dict(changes)
        if callable(source):
            source = source(**{k: settings.pop(k) for k in self._arguments if k in settings})
        return load(source, settings)

    def at(self, values: Mapping[Key, float]) -> Case:
        """A new case. An angle keeps its unit, which tells how formulas take it."""
        changes = {
            key.name: f"{float(value)!r} deg" if key.unit == "deg" else float(value)
            for key, value in values.items()
        }
        return self._built(changes) if self._arguments else load(self.case, changes)

    def axis(self, key: Key, fineness: float) -> Axis:
        """One that may pass zero is linear under the key's size over `fineness`."""

        def takes(value: float) -> bool:
            try:
                with unchecked():
                    self.at({key: value})
            except InputError:
                return False
            return True

        size = self.size(key)
        if key.value < 0 or takes(-size):
            return Axis(size, size / fineness, -np.inf)
        return Axis(size, size / fineness, 0.0) if takes(0.0) else Axis(size, 0.0, -np.inf)

    def hold(self, answer: str) -> str:
        """Make sure that solves refine for an answer, and give it a bar."""
        if not _HELD.fullmatch(answer) and not any(
            o.of == answer for o in self.case.outputs.values()
        ):
            self._settings[f"outputs.held_{answer.replace('.', '_')}"] = {"of": answer}
            self.case = self._built({})
        return answer

    def size(self, key: Key) -> float:
        """What a change of a key is measured against: its value, or else a scale of the case."""
        if key.value:
            return abs(key.value)
        with unchecked():
            moves = self.at({key: 1e-9}).geometry_fingerprint != self.case.geometry_fingerprint
        if key.unit == "deg" or key.name.endswith("angle"):
            return float(np.degrees(1))
        own, unit = self.case.scales, _look_up(self.case, key.name)[1] if "." in key.name else ""
        sizes = {"Pa": own.stress, "N/m^3": own.stress / own.length, "m/s": own.speed}
        sizes |= {"rad/s": own.rate, "kg/m^3": own.stress / own.speed**2}
        return own.length if moves else sizes.get(unit or key.unit, 1.0)

    def keys(self, names: str | Sequence[str] | None = None) -> list[Key]:
        """By default the parameters; if there are none, the numbers of the fluid and the walls."""
        if names is not None:
            keys = [self.key(name) for name in ([names] if isinstance(names, str) else names)]
            if not keys:
                raise InputError("", "no key is named; give one, such as fluid.yield_stress")
            return list(dict.fromkeys(keys))
        numbers = [name for name, value in self._arguments.items() if _is_number(value) and value]
        if parameters := [*numbers, *self.case.parameters]:
            return self.keys(parameters)
        table = self.case.to_table()
        parts = {part: table.get(part, {}) for part in ("fluid", "boundaries")}
        for part in "bodies", "ports":
            parts[part] = {each.pop("name"): each for each in table.get(part, [])}
        found = (key for part in parts for key, value in _leaves(parts[part], part) if value)
        return self.keys([key for key in found if not _NO_SIZES.match(key)])

    def key(self, name: str) -> Key:
        name = re.sub(r"(?i)^parameters\.", "", name.strip())
        for own, value in self.case.parameters.items():
            if own.lower() == name.lower():
                is_measured = has_unit(self._written[own])
                return Key(own, *(in_si(self._written[own]) if is_measured else (value, "")))
        for own, value in self._arguments.items():
            if as_key(own) == as_key(name):
                if not _is_number(value):
                    raise InputError(name, f"has no value to start from; set one, as in {own}=1")
                return Key(own, float(value), "")
        if "." not in name:
            known = [*self.case.parameters, *self._arguments]
            cure = suggest(name, known) if known else "the case has no [parameters]"
            raise InputError(name, f"is no parameter, nor a dotted key like fluid.density; {cure}")
        value, unit = _look_up(self.case, name)
        return Key(name, value, unit if self.case.units or unit == "deg" else "")

    def answer(self, name: str) -> str:
        """The key in the JSON of an answer, which may also be named as tables name it."""
        key, case = name.strip(), self.case
        outputs = {each.lower(): each for each in case.outputs}
        if (output := key.lower().removeprefix("outputs.")) in outputs:
            return f"outputs.{outputs[output]}"
        if (key := dotted_name(case, key)) not in _OF_ONSET:
            try:
                with unchecked():
                    check_outputs(case.replace(outputs={"an answer": Output(of=key)}))
            except InputError as error:
                others = f"; its outputs are {', '.join(case.outputs)}" * bool(outputs)
                raise InputError(name, error.problem + others) from None
        return key


def dotted_name(case: Case, quantity: str) -> str:
    """The key in the JSON of a quantity as tables name it, such as `ball.force_z`."""
    owner, _, name = quantity.rpartition(".")
    if owner.startswith(("outputs", "faces.", "bodies.", "ports.", "slip.", "errors")):
        return quantity
    if match := re.fullmatch(r"(\w+)_([xyz])", name):
        table = "bodies" if owner in (body.name for body in case.bodies) else "faces"
        return f"{table}.{owner}." * bool(owner) + f"{match[1]}.{AXES.index(match[2])}"
    if name.endswith("_slip") or name == "stuck_fraction":
        return f"slip.{owner}.{name.replace('_slip', '_speed')}"
    if owner and name in ("pressure", "flow_rate"):
        is_port = not case.groups and owner in (port.name for port in case.ports)
        return f"{'ports' if is_port else 'faces'}.{quantity}"
    return quantity


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)


def _leaves(value: Any, key: str) -> Iterator[tuple[str, float]]:
    """The numbers among all else in nested tables and lists, each with its key."""
    if isinstance(value, dict | list):
        for part, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(item, f"{key}.{part}")
    elif _is_number(value):
        yield key, float(value)


def _look_up(case: Case, name: str) -> tuple[float, str]:
    """The number under a dotted key, be it a default, and its unit if that is known."""
    node: Any = case
    unit = ""
    for part in name.split("."):
        if node is case.boundaries and case.groups:
            entries, part = {as_key(g.name): g.condition for g in case.groups}, as_key(part)
        elif isinstance(node, Spec):
            word = as_key(part)
            if isinstance(node, Body) and word not in type(node).model_fields:
                node = node.shape
            if isinstance(node, Boundary) and node.flow_rate is not None and word == "value":
                word = "flow_rate"
            entries, part, unit = dict(node), word, unit_of(node, word)
        elif isinstance(node, tuple):
            entries = {str(place): item for place, item in enumerate(node)}
            entries |= {item.name: item for item in node if getattr(item, "name", "")}
        else:
            entries = node if isinstance(node, dict) else {}
        if part not in entries:
            cure = suggest(part, entries) if entries else "give it a value in the case first"
            raise InputError(name, f"has no entry '{part}'; {cure}")
        node = entries[part]
    if name.endswith(("angular_velocity", "torque")) and node and not any(node[:2]):
        node = node[2]  # a lone number is about z
    if isinstance(node, tuple):
        raise InputError(name, f"is a list; name one of its entries, as in {name}.0")
    if not isinstance(node, float):
        raise InputError(name, "is no number in the case; give it one, or put a parameter in it")
    return node, unit


def value_of(run: Summary, answer: str) -> float:
    """NaN if the solve has no such number."""
    head = answer.partition(".")[0]
    return next((value for key, value in _leaves(run.get(head), head) if key == answer), np.nan)


def unit_of_answer(case: Case, answer: str) -> str:
    if output := case.outputs.get(answer.removeprefix("outputs.")):
        return unit_of_answer(case, output.of) if output.of else ""
    kind = re.sub(r"\.\d$", "", answer).rpartition(".")[2]
    return si_units(case).get("pressure" if answer.startswith("found_") else kind, "")


def nested(flat: Mapping[str, Any]) -> dict[str, Any]:
    """With a table for each part of the dotted keys, as the JSON has its answers."""
    tree: dict[str, Any] = {}
    for key, value in flat.items():
        *parents, last = key.split(".")
        node = tree
        for part in parents:
            node = node.setdefault(part, {})
        node[last] = value
    return tree
