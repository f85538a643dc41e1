"""A flow under the exact yield law: its plugs are rigid, and it carries its own stress."""

from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.results.fields import Fields
from cutfem_vp.results.flow import DerivedFlow, Sample
from cutfem_vp.rheology.fluid import Fluid

CREEP = 5.0
"""A regularized plug shears at up to this many times the regularization."""
MECHANISM_DELTA = -1e-3
"""A perfectly plastic fluid never passes its yield stress, so it counts as yielded this near."""
_UNDER = 1 - 1e-3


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
        stress, magnitude = fields.stress_tensor.copy(), fields.stress
        is_noise = (fields.strain_rate < self.plug_rate) & (magnitude > self.plug_stress)
        stress[is_noise] *= (_UNDER * self.plug_stress / magnitude[is_noise])[:, None, None]
        is_plug = is_noise | (magnitude <= self.plug_stress)
        is_still = is_plug & (norm(found.velocity) < self.creep_speed)
        gradient = found.gradient.copy()
        gradient[is_plug] = (gradient[is_plug] - gradient[is_plug].mT) / 2
        gradient[is_still] = 0.0
        velocity = np.where(is_still[:, None], 0.0, found.velocity)
        return Sample(velocity, gradient, found.pressure, stress)
