"""What a case fills in from its own tables: the peaks of its drives, and its bodies' weights."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cutfem_vp.cases.definition import Definition
from cutfem_vp.cases.landmarks import landmarks
from cutfem_vp.cases.masses import weighed
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError
from cutfem_vp.formula import compute
from cutfem_vp.spec import Spec, Varying

_KEYS = "pressure", "flow_rate"


def varying_numbers(case: Definition) -> Iterator[tuple[str, Varying]]:
    """The pressures and flow rates that are formulas in t, by their keys."""
    tables = {f"boundaries.{name}": each for name, each in case.boundaries if each}
    tables |= {f"ports.{index}": port for index, port in enumerate(case.ports)}
    numbers = [("fluid.flow_rate", rate) for rate in case.fluid.flow_rate or ()]
    for key, table in tables.items():
        numbers += [(f"{key}.pressure", table.pressure), (f"{key}.value", table.flow_rate)]
    return ((key, number) for key, number in numbers if isinstance(number, Varying))


def with_numbers(case: Definition, change: Callable[[Varying], float]) -> dict[str, Any]:
    """The tables that hold such numbers, with each of those changed."""

    def changed(value: Any) -> Any:
        if isinstance(value, Varying):
            return change(value)
        if isinstance(value, tuple):
            return tuple(map(changed, value))
        if not isinstance(value, Spec):
            return value
        keys = [key for key, _ in value if value is case.boundaries or key in _KEYS]
        return value.model_copy(update={key: changed(getattr(value, key)) for key in keys})

    names = {key.partition(".")[0] for key, _ in varying_numbers(case)}
    return {name: changed(getattr(case, name)) for name in names}


def time_of_peak(formulas: tuple[str, ...], end: float) -> float:
    """When the vector of these formulas in t is greatest."""
    marked = landmarks(formulas, np.zeros(4), np.array([0, 0, 0, end]), None)[:, 3]
    times = np.concatenate([np.linspace(0, end, 257), end * (np.arange(300) * 2**0.5 % 1), marked])
    squares = sum(compute(formula, {"t": times}) ** 2 + 0 * times for formula in formulas)
    return float(times[np.nan_to_num(squares, posinf=0).argmax()])


def filled_in(case: Definition, is_new: bool) -> dict[str, Any]:
    """The tables that change. A case that is not new keeps the weights that it has."""
    tables: dict[str, Any] = {}
    if time := case.time:
        tables = with_numbers(case, lambda number: _at_peak(number, time.end))
    elif is_new:
        for key, _ in varying_numbers(case):
            raise InputError(key, "varies in time, and the case has none; add [time], or a number")
    if any(body.density or body.given_loads for body in case.bodies):
        box, gravity = (case.lower, case.upper, case.periodic), case.fluid.gravity
        fits = len(gravity or case.lower) == case.dimension
        tables["bodies"] = tuple(
            weighed(Wall(body, *box), gravity)
            if (is_new or not body.given_loads) and fits and body.shape.dimension == case.dimension
            else body
            for body in case.bodies
        )
    return tables


def _at_peak(number: Varying, end: float) -> Varying:
    if number.end == end:
        return number
    return Varying(number.formula, number.at(time_of_peak((number.formula,), end)), end)
