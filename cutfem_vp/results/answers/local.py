"""An output's formula at points: what it knows there, its value, and its derivative."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from cutfem_vp.arrays import Array, norm
from cutfem_vp.errors import InputError
from cutfem_vp.formula import compute, names_in
from cutfem_vp.results.answers.gauge import Probes
from cutfem_vp.results.fields import Fields
from cutfem_vp.results.flow import Sample

_COLUMNS = {"points": "xyz", "velocity": "uvw"}
_STEP = 1e-5
"""Of a finite difference, relative to the largest value."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocalFields(Fields):
    """The sampled fields, with the names that an output's formula knows as attributes."""

    yielded: Array
    """1 where the fluid has yielded, and 0 in plugs."""
    normals: Array | None
    """Into the fluid, on a wall."""

    def __getattr__(self, name: str) -> Array:
        if not name.startswith("_") and name.lower() in self.state:
            return self[name]
        for vector, letters in _COLUMNS.items():
            if name in tuple(letters[: vars(self)["points"].shape[-1]]):
                return getattr(self, vector)[:, letters.index(name)]
        raise AttributeError(name)

    @property
    def p(self) -> Array:
        return self.pressure

    @property
    def speed(self) -> Array:
        return norm(self.velocity)

    @property
    def shear_stress(self) -> Array:
        """The size of the traction along the wall."""
        if self.normals is None:
            raise InputError("", "shear_stress is a wall's; name one, as in on = 'tube'")
        traction = np.einsum("pij,pj->pi", self.stress_tensor, self.normals)
        return norm(traction - np.sum(traction * self.normals, axis=1)[:, None] * self.normals)

    def evaluate(self, expression: Any) -> Array:
        if callable(expression):
            values = np.asarray(expression(self), dtype=float)
        else:
            names = names_in(expression) - {"pi", "e"}
            values = compute(
                expression, {k: self[k] if k in self.state else getattr(self, k) for k in names}
            )
        if np.shape(values) not in ((), self.pressure.shape):
            raise InputError("", f"must give a number for each point, not shape {values.shape}")
        return np.broadcast_to(values, self.pressure.shape)


@dataclass(frozen=True, eq=False)
class Place:
    """Some of a rank's quadrature points, with an expression's values at them."""

    expression: Any
    fields: LocalFields
    values: Array
    weights: Array
    crossings: Array
    """Each point's share of the area of any yield surface that passes it."""
    delta: float
    """See `choose_delta`."""

    def probes(self) -> Probes:
        """The derivative of the weighted sum. It takes the stress to be the law's."""
        fields, weights = self.fields, self.weights
        by_law = replace(fields, own_stress=None)
        by_law = replace(by_law, yielded=1.0 * (by_law.yield_deviation > self.delta))
        lawful, other = (
            each.evaluate(self.expression)
            for each in (by_law, replace(fields, yielded=1 - fields.yielded))
        )
        slopes = [
            np.reshape(
                list(self._slopes(by_law, lawful, name, values)), (*values.shape[1:], len(weights))
            )
            for name in ("velocity", "velocity_gradient", "pressure")
            if (values := getattr(fields, name)) is not None
        ]
        sample = Sample(*(np.moveaxis(each * weights, -1, 0) for each in slopes))
        doubts, jumps = (
            abs(np.nan_to_num(each - self.values, posinf=0)) for each in (lawful, other)
        )
        if len(weights) == 1 and fields.own_stress is not None and not fields.yielded.any():
            # A plug whose strain rate holds it at the yield stress may truly bear any less.
            eased = replace(fields, own_stress=fields.own_stress / 2).evaluate(self.expression)
            doubts = np.maximum(
                doubts, abs(eased - self.values) * (abs(by_law.yield_deviation) < self.delta)
            )
        carried = None
        if fields.carried is not None:
            columns = structured_to_unstructured(fields.carried)
            carried = (np.array(list(self._slopes(by_law, lawful, "carried", columns))) * weights).T
        return Probes(fields.points, sample, weights * doubts, self.crossings * jumps, carried)

    def _slopes(
        self, fields: LocalFields, middle: Array, name: str, values: Array
    ) -> Iterator[Array]:
        """To each entry of a field. The lesser one-sided difference steps over any jump."""
        sizes = fields.strain_rate if name == "velocity_gradient" else abs(values).max(initial=0.0)
        step = _STEP * np.where(sizes > 0, sizes, 1.0)
        for entry in np.ndindex(values.shape[1:]):
            sides = []
            for sign in 1, -1:
                moved: Any = {name: values.copy()}
                moved[name][:, *entry] += sign * step
                if name == "carried" and fields.carried is not None:
                    moved[name] = moved[name].view(fields.carried.dtype)[:, 0]
                sides.append(sign * (replace(fields, **moved).evaluate(self.expression) - middle))
            lesser = np.where(abs(sides[0]) < abs(sides[1]), *sides)
            yield np.nan_to_num(lesser / step, posinf=0, neginf=0)
