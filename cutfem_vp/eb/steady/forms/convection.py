"""What makes the convective form u . grad u conserve momentum.

The velocity is free of divergence only against the hats, so the integral of u . grad u is not quite
the momentum that leaves, <u, u . n>. A uniform force gives the difference back. It is of higher
order than the scheme, so Newton's tangent leaves it out. Giving it back hat by hat, which nears the
divergence form, makes Newton's method diverge once cells have Peclet numbers of some tens.
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.dirichlet import Dirichlet
from cutfem_vp.eb.steady.forms.vectors import Local
from cutfem_vp.eb.steady.forms.wall_flux import WallFlux


class Conservation:
    """`unit_force` is the local part of (1, v) for each component, over the fluid's volume."""

    def __init__(
        self, cutting: Cutting, flux: WallFlux, dirichlet: Dirichlet, unit_force: Local
    ) -> None:
        self._cutting, self._flux, self._dirichlet, self._unit_force = (
            cutting,
            flux,
            dirichlet,
            unit_force,
        )

    def outflow(self, field: Array, rigid: Array) -> Array:
        """<u, u . n>, over the box's faces and the walls."""
        cutting, (bodies, _, moments) = self._cutting, self._flux.wall
        through = np.einsum("pil,pil->p", moments, rigid[bodies, : moments.shape[1]])
        flux = np.einsum(
            "p,pil,pl->i", through, rigid[bodies], np.insert(self._flux.arms, 0, 1, axis=1)
        )
        for layer in cutting.body_layers:  # the fluid that slips carries its own momentum
            own = -layer.along_normals(layer.velocity(0 * field, rigid))
            through = -np.einsum("pal,pal->pl", own[:, : cutting.problem.dimension], layer.normals)
            jumps = layer.along_normals(layer.velocity(field, rigid))
            flux += np.einsum("pil,pl->i", jumps, layer.volumes * through)
        for side in (side for side in cutting.problem.frame.sides if not side.is_mirror):
            for number, batch in enumerate(cutting.sides[side.axis, side.side]):
                velocity = batch.velocity(field, rigid)[:, :, 0]
                normal = velocity[:, side.axis]
                if not side.is_open:
                    normal = batch.in_lanes(self._dirichlet.given[side][number][:, side.axis])
                flux += side.outward * np.einsum("pil,pl->i", velocity, batch.volumes * normal)
        return total(cutting.space.comm, flux)

    def add_correction(
        self, field: Array, rigid: Array, density: float, convected: Array, out: Local
    ) -> None:
        """`convected` is the integral of density x u . grad u."""
        lost = (
            convected - density * self.outflow(field, rigid)
        ) * self._cutting.problem.frame.is_conserved
        out.field -= lost[:, None] * self._unit_force.field
        out.rigid -= lost[:, None] * self._unit_force.rigid
