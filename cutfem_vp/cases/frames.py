"""A case as it is seen from a body that turns."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.body import Axial
from cutfem_vp.cases.case import Case
from cutfem_vp.spec import Point


class FramedCase(Case):
    """What a solver is given in a body's frame: every velocity in it is relative to that frame."""

    spin: Axial
    origin: Point

    @property
    def frame_spin(self) -> Array:
        return np.array(self.spin)

    @property
    def frame_origin(self) -> Array:
        return np.array(self.origin)
