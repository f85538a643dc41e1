"""Panels of any other number at each point: a field, an output's formula, or a formula."""

from collections.abc import Callable, Iterable
from dataclasses import fields as parts_of
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.outputs import FIELDS
from cutfem_vp.errors import InputError, naming, suggest
from cutfem_vp.formula import compute
from cutfem_vp.results.answers.local import LocalFields
from cutfem_vp.results.measures.probing import density_at
from cutfem_vp.results.measures.yielding import delta_of
from cutfem_vp.results.plot.picture import literal
from cutfem_vp.results.plot.slices import Slice
from cutfem_vp.results.result import Result
from cutfem_vp.spec import as_word

_OTHERS: dict[str, Callable[[LocalFields], Array]] = {
    "velocity": lambda fields: fields.speed,
    "velocity-gradient": lambda fields: norm(norm(fields.velocity_gradient)),
    "yield-deviation": lambda fields: fields.yield_deviation,
}
_KINDS = {"u": "speed", "v": "speed", "w": "speed", "velocity": "speed", "p": "pressure"}


def quantile(values: Array, share: float) -> float:
    """Of the finite values; zero if there are none."""
    finite = values[np.isfinite(values)]
    return float(np.quantile(finite, share)) if len(finite) else 0.0


def painter_of(result: Result, name: str, others: Iterable[str]) -> Callable[[Slice, Axes], None]:
    """`others` are the names of the panels that have painters of their own."""
    case, word = result.case, as_word(name)
    outputs = {key.lower(): output for key, output in case.outputs.items()}
    known = [
        each for each in ("t", "x", "y", "z", *FIELDS) if case.dimension == 3 or each not in "zw"
    ] + [name.lower() for name in case.fields]
    expression: Any = _OTHERS.get(word, name)
    if word == "density":
        expression = lambda fields: density_at(result, fields.points)  # noqa: E731
    elif output := outputs.get(name.lower()):
        if output.of or output.formula or "shear_stress" in str(output.expression):
            raise InputError(
                "show", f"'{name}' has no field in the fluid; see the table, or the history"
            )
        expression = output.expression
    elif (
        word not in _OTHERS
        and name.lower() not in known
        and not set(name) & set("+*/^(<>")
        and " - " not in name
    ):
        names = dict.fromkeys(
            [*others, "density", *_OTHERS, *map(as_word, known[4:]), *case.outputs]
        )
        raise InputError("show", f"'{name}' is no panel; {suggest(word, names)}")
    elif word not in _OTHERS:
        with naming("show"):
            compute(name, dict.fromkeys(known, np.float64(1)))
    return partial(_paint, result=result, name=name, expression=expression)


def _paint(view: Slice, axes: Axes, result: Result, name: str, expression: Any) -> None:
    shape = view.distance.shape
    arrays = {part.name: getattr(view.fields, part.name) for part in parts_of(view.fields)}
    flat: dict[str, Any] = {
        k: a.reshape(-1, *a.shape[2:]) if isinstance(a, np.ndarray) else a
        for k, a in arrays.items()
    }
    yielded = 1.0 * (view.fields.yield_deviation.ravel() > delta_of(result))
    fields = LocalFields(**flat, yielded=yielded, normals=None)
    values = np.where(fields.in_fluid, fields.evaluate(expression), np.nan).reshape(shape)
    low, high = quantile(values, 0.002), quantile(values, 0.998)
    style: dict[str, Any] = {"cmap": "viridis", "vmin": low, "vmax": high}
    if low > 0 and high > 300 * low and name.lower() == "viscosity":
        style = {"cmap": "magma", "norm": LogNorm(low, high)}
    elif min(-low, high) > 0.1 * (top := max(-low, high)):
        style = {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
    values = np.nan_to_num(values, nan=np.nan, posinf=high, neginf=low)  # as in a rigid plug
    title = name.capitalize() if name.lower() in ("density", "viscosity", "stress") else name
    view.paint(
        axes, view.label(literal(title), _KINDS.get(name.lower(), name.lower())), values, **style
    )
