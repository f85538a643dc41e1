"""Fields given as numbers, as formulas in x, y, z and t, or as Python functions.

A formula is parsed into a tree and evaluated as arithmetic. It is never executed as code.
"""

import ast
import re
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache, reduce
from types import MappingProxyType
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import PlainValidator

from cutfem_vp.arrays import AXES, Array
from cutfem_vp.errors import InputError, suggest
from cutfem_vp.functions import as_function
from cutfem_vp.intervals import Interval
from cutfem_vp.units import Unit, has_unit

MAX_LENGTH = 2000
MAX_DEPTH = 100

_SIGNS = str.maketrans({"^": "**", "\N{MINUS SIGN}": "-", "\N{GREEK SMALL LETTER PI}": "pi"})
_CONSTANTS = {"pi": np.pi, "e": np.e}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_UNARY = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt")
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in (*_UNARY, "log10", "abs", "sign", "floor")},
    "ln": (np.log, 1),
    "atan2": (np.atan2, 2),
    "hypot": (np.hypot, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (np.where, 3),
}
RESERVED = {
    "t": "the time",
    **dict.fromkeys(AXES, "a coordinate"),
    **dict.fromkeys(_CONSTANTS, "a constant"),
    **dict.fromkeys(_FUNCTIONS, "a function"),
}
"""The names that a user cannot give to anything, with their meanings."""
_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")


class Parameter(NamedTuple):
    value: float
    unit: str = ""
    """Of its kind, if it has one. That of an angle is "deg", though its value is in radians."""


parameters: ContextVar[Mapping[str, Parameter]] = ContextVar(
    "parameters", default=MappingProxyType({})
)
"""Those of the case that is being read, by their names in lower case."""


@contextmanager
def using(known: Mapping[str, Parameter]) -> Iterator[None]:
    token = parameters.set(known)
    try:
        yield
    finally:
        parameters.reset(token)


def words_in(text: str) -> set[str]:
    """In lower case. Unlike `names_in`, it takes any text."""
    return set(_WORD.findall(text.lower()))


def with_parameters(formula: str, angles: float = 1.0) -> str:
    """With each parameter's value in the place of its name. `angles` multiplies those."""

    def filled(word: re.Match[str]) -> str:
        if (found := parameters.get().get(word[0].lower())) is None:
            return word[0]
        return f"({float(found.value * (angles if found.unit == 'deg' else 1))!r})"

    return _WORD.sub(filled, formula)


def with_values(formula: Any, values: Mapping[str, Any]) -> Any:
    """With these numbers or formulas in the place of their names, which are in lower case."""
    if not isinstance(formula, str):
        return formula
    return _WORD.sub(lambda w: f"({values[k]})" if (k := w[0].lower()) in values else w[0], formula)


def as_number(formula: str) -> float:
    """The value of a formula of the parameters alone."""
    names = dict.fromkeys(parameters.get())  # for the cure of a misspelt one
    value = float(compute(with_parameters(formula), names))
    if not abs(value) < 1e60:
        raise InputError("", f"should be finite and under 1e60, but {formula!r:.60} is {value:g}")
    return value


def has_angles(formula: str) -> bool:
    return with_parameters(formula) != with_parameters(formula, angles=2)


def is_angle(formula: str) -> bool:
    """Whether a formula is in proportion to the parameters that are angles, and so is one."""
    if not any(
        parameters.get().get(word, Parameter(0)).unit == "deg" for word in words_in(formula)
    ):
        return False
    doubled = compute(with_parameters(formula, angles=2), dict.fromkeys(parameters.get()))
    return bool(abs(doubled - 2 * as_number(formula)) <= 1e-12 * abs(doubled))


@lru_cache(maxsize=256)
def _parse(formula: str) -> ast.expr:
    if len(formula) > MAX_LENGTH:
        raise InputError("", f"a formula may have {MAX_LENGTH} characters; shorten this one")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(" ".join(formula.lower().translate(_SIGNS).split()), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError("", f"{formula!r:.60} is no formula; write it like '4*y*(1-y)'") from None


def _value(node: ast.expr, names: dict[str, Any], depth: int = 0) -> Any:
    if depth > MAX_DEPTH:
        raise InputError("", f"a formula may be nested {MAX_DEPTH} deep; simplify this one")

    def values(*nodes: ast.expr) -> list[Any]:
        return [_value(child, names, depth + 1) for child in nodes]

    match node:
        case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
            return np.float64(number)
        case ast.Name(id=name):
            if name not in names:
                raise InputError("", f"'{name}' is unknown here; {suggest(name, names)}")
            return names[name]
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](*values(operand))
        case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](*values(left, right))
        case ast.Compare(left=left, ops=ops, comparators=rest) if all(
            type(op) in _OPERATORS for op in ops
        ):
            terms = values(left, *rest)
            truths = (_OPERATORS[type(op)](*terms[i : i + 2]) for i, op in enumerate(ops))
            return 1.0 * reduce(np.logical_and, truths)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name not in _FUNCTIONS:
                raise InputError("", f"'{name}' is no function; {suggest(name, _FUNCTIONS)}")
            function, count = _FUNCTIONS[name]
            if len(arguments) != count:
                raise InputError("", f"'{name}' takes {count} argument(s), not {len(arguments)}")
            return function(*values(*arguments))
    raise InputError("", "a formula holds only numbers, x, y, z, t, + - * / ^ < > and functions")


type Function = Callable[[Array, float], Array]
type Scalar = float | str


def evaluate(
    field: Scalar | tuple[Scalar, ...] | Function, points: Array, time: float = 0.0
) -> Array:
    """The field at `points` (one a row): a value for each, or a row for each if it is a vector."""
    if callable(field):
        return np.asarray(field(points, time), dtype=float)
    if isinstance(field, tuple):
        return np.stack([evaluate(component, points, time) for component in field], axis=-1)
    if isinstance(field, str):
        field = compute(field, dict(zip(AXES, points.T, strict=False)) | {"t": np.float64(time)})
    return np.full(len(points), field, dtype=float)


def compute(formula: str, names: Mapping[str, Any]) -> Any:
    """A formula's value, given those of its names in lower case."""
    with np.errstate(all="ignore"):
        return _value(_parse(formula), {**names, **_CONSTANTS})


def bounds(
    field: tuple[Scalar, ...], lower: Array, upper: Array, time: float = 0.0
) -> tuple[Array, Array]:
    """[box, component]: values that a vector stays between in each box with these corners."""
    names = dict(zip(AXES, map(Interval, lower.T, upper.T), strict=False)) | {"t": np.float64(time)}
    parts = [Interval.of(compute(str(part), names)).ends for part in field]
    low, high = (
        np.column_stack([np.broadcast_to(end, len(lower)) for end in ends])
        for ends in zip(*parts, strict=True)
    )
    return low, high


def names_in(formula: Scalar) -> set[str]:
    """In lower case, without those of the functions that it calls."""
    nodes = ast.walk(_parse(formula)) if isinstance(formula, str) else ()
    return {node.id for node in nodes if isinstance(node, ast.Name)} - _FUNCTIONS.keys()


def variables_in(value: Any) -> set[str]:
    """The names of a formula that are no constants or parameters. Any other value has none."""
    if not isinstance(value, str) or has_unit(value):
        return set()
    try:
        return names_in(value) - _CONSTANTS.keys() - parameters.get().keys()
    except InputError:
        return set()


def is_constant(field: Scalar | tuple[Scalar, ...] | Function) -> bool:
    parts = field if isinstance(field, tuple) else (field,)
    return all(isinstance(part, float) for part in parts)


def depends_on_time(field: Scalar | tuple[Scalar, ...] | Function) -> bool:
    """Whether it may: a Python function is taken to."""
    if isinstance(field, tuple):
        return any(depends_on_time(component) for component in field)
    return callable(field) or "t" in names_in(field)


def at_time(field: Any, time: float) -> Any:
    """The field as it is at this time, for all time."""
    if callable(field):
        return lambda points, _time: field(points, time)
    if isinstance(field, tuple):
        return tuple(at_time(component, time) for component in field)
    if isinstance(field, str):
        return re.sub(r"\bt\b", f"({float(time)!r})", field, flags=re.IGNORECASE)
    return field


def in_time_alone(value: Any) -> Scalar:
    """A number, or a formula in t."""
    scalar = as_scalar(value)
    if names_in(scalar) & set(AXES):
        raise InputError("", "is the same for the whole body, so its formulas may hold only t")
    return scalar


def polynomial_parts(field: Scalar | tuple[Scalar, ...]) -> list[Scalar | tuple[Scalar, ...]]:
    """The polynomials that a field is composed of: its outermost one, and then scalar ones.

    Every other operation gives way to an arbitrary number, and its arguments become parts. No
    polynomial hides between samples, and a field has any symmetry that all of its parts have.
    """
    inner: list[Scalar | tuple[Scalar, ...]] = []

    def text(node: ast.expr) -> str:
        names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        if isinstance(node, ast.Name) or not names & set(AXES):
            return f"({ast.unparse(node)})" if "t" not in names else arbitrary(node)
        match node:
            case ast.UnaryOp(op=op, operand=operand):
                return f"({'-' * isinstance(op, ast.USub)}{text(operand)})"
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() as op, left=left, right=right):
                sign = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*"}[type(op)]
                return f"({text(left)}{sign}{text(right)})"
            case ast.BinOp(op=ast.Pow(), left=left, right=ast.Constant(1 | 2 | 3 | 4 as power)):
                return f"({text(left)}**{power})"
            case ast.BinOp(op=ast.Div(), left=left, right=right):
                below = text(right)
                if not any(isinstance(n, ast.Name) and n.id in AXES for n in ast.walk(right)):
                    return f"({text(left)}/{below})"
                inner.append(below)
                return f"({text(left)}/{arbitrary(right)})"
            case ast.Call(func=ast.Name(id="hypot"), args=arguments):
                inner.append("+".join(f"{text(each)}**2" for each in arguments))
            case _:
                children = getattr(node, "args", None) or ast.iter_child_nodes(node)
                inner.extend([text(each) for each in children if isinstance(each, ast.expr)])
        return arbitrary(node)

    def arbitrary(node: ast.expr) -> str:
        return f"{1 + zlib.crc32(ast.dump(node).encode()) / 2**32:.6f}"

    def outer(part: Scalar) -> Scalar:
        return text(_parse(part)) if isinstance(part, str) else part

    return [tuple(map(outer, field)) if isinstance(field, tuple) else outer(field), *inner]


def as_scalar(value: Any) -> Scalar:
    if isinstance(value, bool) or not isinstance(value, str | int | float | np.number):
        raise InputError("", f"should be a number or a formula in quotes, not {value!r:.60}")
    if isinstance(value, str):
        value, origin = with_parameters(value), dict.fromkeys([*AXES, "t"], np.float64(0))
        at_origin = compute(value, dict.fromkeys(parameters.get()) | origin)
        if names_in(value) & {*AXES, "t"}:
            return value
        value = at_origin
    if not abs(value) < 1e60:
        raise InputError("", f"should be finite and under 1e60, not {value!s:.20}")
    return float(value)


@dataclass(frozen=True)
class Components:
    """A vector field of which some components are functions."""

    parts: tuple[Scalar | Function, ...]

    def __call__(self, points: Array, time: float = 0.0) -> Array:
        return np.stack([evaluate(part, points, time) for part in self.parts], axis=-1)


def _scalar_field(value: Any) -> Scalar | Function:
    return as_function(value) if callable(value) else as_scalar(value)


def _vector(value: Any) -> tuple[Scalar, ...] | Function:
    if callable(value):
        return as_function(value)
    if not isinstance(value, list | tuple | np.ndarray) or len(value) not in (2, 3):
        raise InputError("", f"needs a list of 2 entries in 2D or 3 in 3D, not {value!r:.60}")
    if any(map(callable, value)):
        return Components(tuple(map(_scalar_field, value)))
    return tuple(as_scalar(component) for component in value)


ScalarField = Annotated[Scalar | Function, PlainValidator(_scalar_field)]
VectorField = Annotated[tuple[Scalar, ...] | Function, PlainValidator(_vector)]
VelocityField = Annotated[VectorField, Unit("m/s")]
DensityField = Annotated[ScalarField, Unit("kg/m^3")]
