"""The fluid and a case's formulas at points, given the fields and the flow there."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from cutfem_vp.arrays import AXES, Array
from cutfem_vp.errors import InputError
from cutfem_vp.formula import Function, Scalar, compute, evaluate, variables_in, with_parameters
from cutfem_vp.rheology.fluid import Fluid

_OF_THE_LAW = {"viscosity", "stress", "yielded"}


class Local:
    """`known` are the fields by their names in lower case, and any of u, v, w, p, strain_rate."""

    def __init__(self, fluid: Fluid, points: Array, time: float, known: Mapping[str, Any]) -> None:
        self.typical, self.points, self.time, self.known = fluid, points, time, known
        self._names: dict[str, Any] = dict(zip(AXES, points.T, strict=False)) | {
            "t": np.float64(time),
            **known,
        }

    def __getitem__(self, name: str) -> Array:
        return self._names[name] if name in self._names else getattr(self, name)

    def __call__(self, term: Scalar | Function) -> Array:
        if not isinstance(term, str):
            return evaluate(term, self.points, self.time)
        value = compute(with_parameters(term), {name: self[name] for name in variables_in(term)})
        return np.zeros(len(self.points)) + value

    def needs(self, term: Scalar | Function) -> set[str]:
        """The known names that a formula depends on."""
        names = variables_in(term)
        if names & _OF_THE_LAW:
            names |= {"strain_rate", *self.typical.names_of_law}
        return (names | {*"uvw" * ("speed" in names)}) & self.known.keys()

    def moved(self, name: str, step: Array | float) -> "Local":
        known = {**self.known, name: self.known[name] + step}
        return Local(self.typical, self.points, self.time, known)

    @cached_property
    def fluid(self) -> Fluid:
        """With an array for each parameter that varies."""
        return self.typical.at(self)

    @cached_property
    def viscosity(self) -> Array:
        with np.errstate(all="ignore"):
            return self.fluid.apparent_viscosity(self["strain_rate"])

    @property
    def stress(self) -> Array:
        return self.viscosity * self["strain_rate"]

    @property
    def yielded(self) -> Array:
        return 1.0 * (self.stress > self.fluid.yield_limit)

    @property
    def speed(self) -> Array:
        return np.sqrt(sum(self[name] ** 2 for name in "uvw"[: self.points.shape[1]]))

    @cached_property
    def excess_force(self) -> Array:
        """What the body force and the weight exceed those of the typical fluid by."""
        typical, force = self.typical, np.zeros(self.points.shape)
        if typical.gravity and "density" in typical.formulas:
            force += np.outer(self.fluid.density - typical.density, typical.gravity)
        for axis, column in enumerate(force.T):
            if formula := typical.formulas.get(f"body_force.{axis}"):
                assert isinstance(typical.body_force, tuple)
                column += self(formula) - self(typical.body_force[axis])
        return force

    def demand(self, key: str, term: Scalar | Function, least: float | None = None) -> None:
        """Refuse a term that is not finite or is under `least`, and say where that is."""
        values = self(term)
        if values.shape != self.points.shape[:1]:
            raise InputError(key, f"must give a number for each point, not shape {values.shape}")
        floor = -np.inf if least is None else least or -1e-6 * abs(values).max(initial=0.0)
        for row in np.flatnonzero(~np.isfinite(values) | (values < floor))[:1]:
            place = ", ".join(f"{x:.4g}" for x in self.points[row])
            state = [f"{name} = {self(name)[row]:.4g}" for name in variables_in(term) - {*AXES}]
            where = f", where {' and '.join(sorted(state))}" * bool(state)
            need = "be finite" if least is None else "be positive" if least else "not be negative"
            problem = f"is {values[row]:.4g} at ({place}){where}; it must {need}"
            raise InputError(key, f"{problem}, so correct the formula, or bound it with max")

    def check_fluid(self) -> None:
        for key, formula in self.typical.varying:
            self.demand(f"fluid.{key}", formula, self.typical.least(key))


type Measure = Callable[[Local], Array]
