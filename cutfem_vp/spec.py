"""The base of everything a case is made of: frozen, checked, and the same in TOML and Python."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WrapValidator,
)

from cutfem_vp.arrays import AXES
from cutfem_vp.errors import InputError, naming, suggest
from cutfem_vp.formula import (
    as_number,
    compute,
    has_angles,
    in_time_alone,
    is_angle,
    parameters,
    words_in,
)
from cutfem_vp.text import mend
from cutfem_vp.units import Unit, factor, has_unit

_IN_SI = "_in_si"


class Spec(BaseModel):
    """A table of a case file. Bad values raise `InputError`, naming the key.

    A key whose type is marked with a `Unit` takes numbers with units, and holds them in SI.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **values: Any) -> None:
        self.match_parameters(values)
        units = {key: unit for key, unit in _units(type(self)).items() if has_unit(values.get(key))}
        for key, unit in units.items():
            with naming(key):
                values[key] = unit.convert(values[key], _computed(values))
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise _first_problem(type(self), error) from None
        if any(unit.symbol != "deg" for unit in units.values()):
            vars(self)[_IN_SI] = True

    @classmethod
    def match_parameters(cls, values: dict[str, Any]) -> None:
        """Refuse a parameter of another kind than its key, and put angles into degrees."""
        for key, unit in _units(cls).items() if parameters.get() else ():
            if key in values and isinstance(unit.symbol, str):
                with naming(key):
                    values[key] = _matched(values[key], unit.symbol)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            getattr(self, name) == getattr(other, name) for name in type(self).model_fields
        )

    def __hash__(self) -> int:
        return hash(tuple(getattr(self, name) for name in type(self).model_fields))

    def __getstate__(self) -> dict[str, Any]:
        """Without cached properties, such as search trees."""
        fields = {name: getattr(self, name) for name in type(self).model_fields}
        notes = {name: vars(self)[name] for name in (_IN_SI, "_written") if name in vars(self)}
        return super().__getstate__() | {"__dict__": fields | notes}

    def replace(self, **changes: Any) -> Self:
        """A copy with some values changed, checked afresh."""
        given = {name: getattr(self, name) for name in self.model_fields_set}
        changed = type(self)(**(given | changes))
        if vars(self).get(_IN_SI):
            vars(changed)[_IN_SI] = True
        return changed

    def to_table(self) -> dict[str, Any]:
        """The values as a case file holds them, without those left at their defaults."""
        return {
            name: plain(getattr(self, name))
            for name, field in type(self).model_fields.items()
            if getattr(self, name) != field.get_default(call_default_factory=True)
        }


@cache
def _units(spec: type[Spec]) -> dict[str, Unit]:
    def marks(*parts: Any) -> list[Unit]:
        inner = [unit for part in parts for unit in marks(*get_args(part))]
        return [part for part in parts if isinstance(part, Unit)] + inner

    fields = spec.model_fields.items()
    return {key: unit for key, field in fields for unit in marks(field.annotation, *field.metadata)}


def unit_of(table: Spec, key: str) -> str:
    """The SI unit of a key, unless that depends on other keys."""
    unit = _units(type(table)).get(key)
    return unit.symbol if unit and isinstance(unit.symbol, str) else ""


def was_given_units(value: Any) -> bool:
    """Whether any number of a table, or of the tables in it, came with a unit."""
    if isinstance(value, Spec):
        parts = tuple(getattr(value, name) for name in type(value).model_fields)
        return bool(vars(value).get(_IN_SI)) or was_given_units(parts)
    parts = tuple(value.values()) if isinstance(value, dict) else value
    return isinstance(parts, tuple) and any(map(was_given_units, parts))


def _matched(value: Any, symbol: str) -> Any:
    if isinstance(value, list | tuple):
        return [_matched(item, symbol) for item in value]
    if not isinstance(value, str) or has_unit(value):
        return value
    if (lone := parameters.get().get(value.lower().strip(" +-"))) and lone.unit:
        factor(lone.unit, symbol)
    if symbol == "deg" and is_angle(value):
        return float(f"{np.degrees(as_number(value)):.14g}")
    if symbol == "deg" and has_angles(value):
        cure = 'name the other angle as a parameter too, as in right = "90 deg"'
        raise InputError("", f"mixes an angle that has a unit with bare degrees; {cure}")
    return value


def _computed(values: Mapping[str, Any]) -> dict[str, Any]:
    """With formulas as numbers, since a unit may depend on one."""
    table = dict(values)
    for key, value in values.items():
        if parameters.get() and isinstance(value, str) and not has_unit(value):
            with suppress(InputError):
                table[key] = as_number(value)
    return table


class Varying(float):
    """A number that is a formula in t. As a float it is its peak up to `end`, which sets scales."""

    formula: str
    end: float | None

    def __new__(cls, formula: str, peak: float = 1.0, end: float | None = None) -> Self:
        number = super().__new__(cls, peak)
        number.formula, number.end = formula, end
        return number

    def __reduce__(self) -> tuple[Any, ...]:
        return Varying, (self.formula, float(self), self.end)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Varying) and other.formula == self.formula

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.formula)

    def at(self, time: float) -> float:
        return float(compute(self.formula, {"t": np.float64(time)}))


def value_at(number: float, time: float) -> float:
    return number.at(time) if isinstance(number, Varying) else number


def plain(value: Any) -> Any:
    """As nested tables and lists, all of them new."""
    if isinstance(value, Varying):
        return value.formula
    if isinstance(value, Spec):
        return value.to_table()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    return value


def _first_problem(spec: type[Spec], error: ValidationError) -> InputError:
    # A misspelt key also makes its right spelling missing: report the cause.
    problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    key = ".".join(str(part) for part in problem["loc"])
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return cause.within(key)
    if cause is not None:
        return InputError(key, str(cause))
    match problem["type"]:
        case "extra_forbidden":
            return InputError(key, f"unknown key; {suggest(key, spec.model_fields)}")
        case "missing":
            return InputError(key, "is missing; give it a value")
        case "tuple_type" | "list_type":
            demand = "should be a list in square brackets"
        case "model_type" | "dict_type":
            demand = "should be a table"
        case "float_parsing" | "float_type":
            demand = "should be a number, such as 0.5 or 1e-3"
        case _:
            demand = problem["msg"].removeprefix("Input ")
    return InputError(key, f"{demand}, not {problem['input']!r:.60}")


def as_word(text: Any) -> Any:
    """A keyword in its one spelling: lower case, with hyphens."""
    if not isinstance(text, str):
        return text
    return "-".join(re.sub("[_\u2010-\u2015-]", " ", text.lower()).split())


def pick[T](kinds: Mapping[str, type[T]], key: str, table: Any) -> T:
    """Build the one of `kinds` that `table[key]` names, from the rest of the table."""
    if not isinstance(table, Mapping):
        raise InputError("", f"should be a table with the key '{key}', not {table!r:.60}")
    values = dict(table)
    if key not in values:
        raise InputError(key, f"is missing; choose from {', '.join(kinds)}")
    name = str(as_word(values.pop(key)))
    if name not in kinds:
        raise InputError(key, f"'{name}' is unknown; {suggest(name, kinds)}")
    return kinds[name](**values)


def _as_number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {str(value).lower()}")
    if has_unit(value):  # on a key that has none: a percentage will do
        return Unit("").convert(value, {})
    if not isinstance(value, str):
        return value
    try:
        return as_number(value)
    except InputError:
        if parameters.get():
            raise
        return value.replace("\N{MINUS SIGN}", "-").strip()


def _in_time(value: Any, as_float: Callable[[Any], float]) -> float:
    if isinstance(value, str) and not has_unit(value) and words_in(value) & {"t", *AXES}:
        return Varying(str(in_time_alone(value)))
    return value if isinstance(value, Varying) else as_float(value)


def _in_range(value: float) -> float:
    if 1e60 < abs(value) < np.inf:
        raise ValueError(f"{value:g} is too large to compute with; choose other units")
    return value


def _as_name(value: Any) -> Any:
    """Names that look alike are alike, however their accents and spaces were typed."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        return value
    return " ".join(unicodedata.normalize("NFC", mend(str(value))).split())


def _two_or_three(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple) and len(value) not in (2, 3):
        raise ValueError(f"needs 2 entries in 2D or 3 in 3D, not {len(value)}")
    return value


def _direction(value: Any) -> Any:
    if isinstance(value, str) and as_word(value) in tuple(AXES):
        return tuple(float(name == as_word(value)) for name in AXES)
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 3:
        raise ValueError(f"should be 'x', 'y', 'z' or a vector such as [0, 0, 1]: {value!r:.60}")
    return tuple(value)


def _not_zero(vector: tuple[float, ...]) -> tuple[float, ...]:
    if not 0 < np.linalg.norm(vector) < np.inf:
        raise ValueError("has no direction; give a vector such as [0, 0, 1]")
    return vector


AS_WORD = BeforeValidator(as_word)
TWO_OR_THREE = BeforeValidator(_two_or_three)

Name = Annotated[str, BeforeValidator(_as_name)]
Number = Annotated[float, BeforeValidator(_as_number), AfterValidator(_in_range)]
Drive = Annotated[Number, WrapValidator(_in_time)]
"""A number, or a `Varying` one."""
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, BeforeValidator(_as_number), Field(gt=0)]
Vector = Annotated[tuple[Number, ...], TWO_OR_THREE]
Length = Annotated[Positive, Unit("m")]
Point = Annotated[Vector, Unit("m")]
Duration = Annotated[Positive, Unit("s")]
Direction = Annotated[
    tuple[Number, Number, Number], BeforeValidator(_direction), AfterValidator(_not_zero)
]
AxisNames = Annotated[
    tuple[Annotated[Literal["x", "y", "z"], AS_WORD], ...],
    BeforeValidator(lambda value: (value,) if isinstance(value, str) else value),
]
