"""Plugs: the stress in them, and their rigidity under the exact yield law."""

from dataclasses import dataclass, replace

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.results.fields import Fields, magnitude
from cutfem_vp.results.flow import DerivedFlow, Sample
from cutfem_vp.rheology.fluid import Fluid

CREEP = 5.0
"""A regularized plug shears at up to this many times the regularization."""
MECHANISM_DELTA = -1e-3
"""A perfectly plastic fluid never passes its yield stress, so it counts as yielded this near."""
_UNDER = 1 - 1e-3
_MARGIN = 0.1
"""In yield stresses: what tells a mean stress, or the law's, clearly from the yield stress."""


def judge_plugs(law: Array, mean: Array, delta: float) -> tuple[Array, Array]:
    """Which points have yielded, and at which that is in dispute.

    Beside a sheared layer a grid's strain rate rings, which the law turns into plus or minus the
    yield stress. The mean of that tensor is right. But averaging also shortens a stress that turns.
    Both sizes are in yield stresses.
    """
    is_disputed = (law > 1 + delta) & (mean < 1 - _MARGIN)
    return (law > 1 + delta) & ~(is_disputed & (law < 1 + _MARGIN)), is_disputed


def with_plug_stress(fields: Fields, mean: Array, delta: float) -> Array:
    """The law's stress, but in plugs the `mean` of it, unless the two are as good as the same."""
    limit, law = np.maximum(fields.local_fluid.yield_limit, 1e-30), fields.stress_tensor
    size = magnitude(mean) / limit
    mean = mean / np.maximum(size, 1)[:, None, None]
    trust = 1 / (1 + (3 * magnitude(law - mean) / limit / _MARGIN) ** 4)
    in_plugs = mean + (trust * (fields.stress <= limit))[:, None, None] * (law - mean)
    is_yielded = judge_plugs(fields.stress / limit, size, delta)[0]
    return np.where(is_yielded[:, None, None], law, in_plugs)


@dataclass(frozen=True, eq=False)
class RigidPlugs(DerivedFlow):
    """The stress is the source's own, or that of the regularized `fluid` it was solved with."""

    fluid: Fluid
    plug_stress: float
    """Under it, the strain rate is zero."""
    creep_speed: float = 0.0
    """A plug that is slower is at rest."""
    plug_rate: float = 0.0
    """A strain rate that is too slow to tell from none, so that the stress counts as a plug's."""

    def sample(self, points: Array) -> Sample:
        found = self.source.sample(points)
        fields = Fields.of(self.fluid, points, found)
        stress, size = fields.stress_tensor.copy(), fields.stress
        strength = fields.local_fluid.yield_limit / (self.fluid.yield_limit or 1.0)
        limit = np.broadcast_to(self.plug_stress * strength, size.shape)
        is_noise = (fields.strain_rate < self.plug_rate) & (size > limit)
        stress[is_noise] *= (_UNDER * limit[is_noise] / size[is_noise])[:, None, None]
        is_plug = is_noise | (size <= limit)
        is_still = is_plug & (norm(found.velocity) < self.creep_speed)
        gradient = found.gradient.copy()
        gradient[is_plug] = (gradient[is_plug] - gradient[is_plug].mT) / 2
        gradient[is_still] = 0.0
        velocity = np.where(is_still[:, None], 0.0, found.velocity)
        return replace(found, velocity=velocity, gradient=gradient, stress=stress)
