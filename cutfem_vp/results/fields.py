"""Velocity and pressure at points, and everything that follows from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.local import Local
from cutfem_vp.errors import InputError, suggest
from cutfem_vp.results.flow import Sample
from cutfem_vp.rheology.fluid import Fluid

NAMES = (
    "velocity",
    "pressure",
    "velocity_gradient",
    "strain_rate",
    "viscosity",
    "stress",
    "yield_deviation",
    "vorticity",
    "topology",
)


def magnitude(tensor: Array) -> Array:
    """sqrt(T : T / 2): in simple shear, the shear rate or the shear stress."""
    return np.sqrt(np.einsum("...ij,...ij", tensor, tensor) / 2)


@dataclass(frozen=True, eq=False, repr=False)
class Fields:
    """Arrays shaped like the points, with components last. They are NaN outside the fluid."""

    fluid: Fluid
    points: Array
    velocity: Array
    velocity_gradient: Array
    """`[..., i, j]` is du_i/dx_j."""
    pressure: Array
    own_stress: Array | None = None
    """The flow's deviatoric stress, if the strain rate does not give it, as in a rigid plug."""
    carried: Array | None = None
    """Records of the carried fields, which are also this object's items: `fields["temp"]`."""
    t: float = 0.0

    @classmethod
    def of(cls, fluid: Fluid, points: Array, sample: Sample) -> "Fields":
        arrays = sample.velocity, sample.gradient, sample.pressure, sample.stress, sample.carried
        return cls(fluid, points, *arrays, sample.time)

    def __getitem__(self, name: str) -> Array:
        if name.lower() in self.state:
            return self.state[name.lower()]
        if name not in NAMES:
            raise InputError(
                "field", f"'{name}' is unknown; {suggest(name, [*NAMES, *self.state])}"
            )
        return getattr(self, name)

    def __repr__(self) -> str:
        return f"<Fields of shape {self.pressure.shape}: {', '.join(NAMES)}>"

    def reshaped(self, shape: tuple[int, ...]) -> "Fields":
        """These fields, given at a list of points, with the points laid out in `shape`."""
        arrays = {name: getattr(self, name) for name in self.__dataclass_fields__}
        arrays = {name: each for name, each in arrays.items() if isinstance(each, np.ndarray)}
        return replace(self, **{k: a.reshape(shape + a.shape[1:]) for k, a in arrays.items()})

    @property
    def state(self) -> dict[str, Array]:
        """The carried fields, by their names in lower case."""
        carried: Any = np.zeros(0) if self.carried is None else self.carried
        return {name.lower(): carried[name] for name in carried.dtype.names or ()}

    @cached_property
    def local_fluid(self) -> Fluid:
        """With an array for each parameter that varies."""
        points, shape = self.points.reshape(-1, self.points.shape[-1]), self.pressure.shape
        local = Local(self.fluid, points, self.t, {k: v.ravel() for k, v in self.state.items()})
        return self.fluid.at(lambda formula: local(formula).reshape(shape))

    @property
    def in_fluid(self) -> Array:
        return np.isfinite(self.velocity[..., 0])

    @property
    def strain_rate_tensor(self) -> Array:
        return self.velocity_gradient + self.velocity_gradient.swapaxes(-1, -2)

    @cached_property
    def strain_rate(self) -> Array:
        """The magnitude of the tensor."""
        return magnitude(self.strain_rate_tensor)

    @cached_property
    def viscosity(self) -> Array:
        """The apparent viscosity. It is infinite in a rigid plug."""
        if self.own_stress is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.where(self.strain_rate == 0, np.inf, self.stress / self.strain_rate)
        known = np.isfinite(self.strain_rate)
        with np.errstate(all="ignore"):  # in the branches that `if_less` throws away
            viscosity = self.local_fluid.apparent_viscosity(np.where(known, self.strain_rate, 0.0))
        return np.where(known, viscosity, np.nan)

    @property
    def stress(self) -> Array:
        """The magnitude of the deviatoric stress."""
        if self.own_stress is not None:
            return magnitude(self.own_stress)
        return self.viscosity * self.strain_rate

    @property
    def stress_tensor(self) -> Array:
        """The deviatoric stress."""
        if self.own_stress is not None:
            return self.own_stress
        return self.viscosity[..., None, None] * self.strain_rate_tensor

    @property
    def yield_deviation(self) -> Array:
        """Stress / yield stress - 1: negative where unyielded, and infinite if nothing can be."""
        limit = self.local_fluid.yield_limit
        return self.stress / np.where(limit, limit, 1.0) - np.where(limit, 1, -np.inf)

    @cached_property
    def vorticity(self) -> Array:
        """A vector in 3D, and its one component in 2D."""
        twist = self.velocity_gradient - self.velocity_gradient.swapaxes(-1, -2)
        return twist[..., 1, 0] if twist.shape[-1] == 2 else twist[..., (2, 0, 1), (1, 2, 0)]

    @property
    def topology(self) -> Array:
        """(rate^2 - vorticity^2) / (rate^2 + vorticity^2): -1 rotation, 0 shear, 1 extension."""
        flat = self.points.shape[-1] == 2
        strain, spin = self.strain_rate**2, (self.vorticity if flat else norm(self.vorticity)) ** 2
        return (strain - spin) / np.maximum(strain + spin, np.finfo(float).tiny)
