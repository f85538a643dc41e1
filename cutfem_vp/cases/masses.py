"""The mass of a body that has a density, and its weight."""

from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array, in_space, lattice
from cutfem_vp.cases.body import Body
from cutfem_vp.cases.walls import Wall
from cutfem_vp.geometry.flats import box_extent
from cutfem_vp.geometry.quadrature import cut_rule

_BOXES = {2: (24, 400), 3: (10, 48)}
"""The fewest and the most along an axis, to integrate over."""
_CENTRED = 1e-3
"""In a body's sizes. A pivot that is no further from the centroid is there, as a default one is."""


@dataclass(frozen=True, eq=False)
class Mass:
    """Per length in 2D, and for one period of a body that runs through a periodic box."""

    total: float
    arm: Array
    """From the pivot to the centroid."""
    moments: Array
    """The tensor of inertia about the pivot."""

    @classmethod
    def of(cls, wall: Wall) -> "Mass":
        body, shape = wall.body, wall.body.shape
        low, high = shape.bounds()
        is_cut = ~np.isfinite(high - low) | (
            wall.periodic & (high - low >= wall.upper - wall.lower)
        )
        margin = 0.013 * shape.size  # no flat face lies along the boxes' sides
        low, high = np.where(is_cut, [wall.lower, wall.upper], [low - margin, high + margin])
        counts = np.ceil(3 * (high - low) / shape.size).clip(*_BOXES[len(low)]).astype(int)
        lower = low + lattice(*map(np.arange, counts)) * (widths := (high - low) / counts)
        inside = shape.distance_in(box_extent(low, high))
        rule = cut_rule(lambda points: -inside(points), lower, widths + 0 * lower, 5 - len(low))
        masses, arms = (body.density or 0.0) * rule.weights, in_space(rule.points - body.center)
        arm, spread = masses @ arms / (masses.sum() or 1.0), (masses * arms.T) @ arms
        spread *= abs(spread) > _CENTRED * spread.max() / 10  # keep its symmetry
        arm *= abs(arm) > 2 * _CENTRED * shape.size
        return cls(float(masses.sum()), arm, np.trace(spread) * np.eye(3) - spread)

    def turned(self, matrix: Array) -> "Mass":
        return Mass(self.total, matrix @ self.arm, matrix @ self.moments @ matrix.T)

    @property
    def matrix(self) -> Array:
        """From the pivot's acceleration and that of the spin, to the force and torque they take."""
        lever = self.total * np.cross(np.eye(3), self.arm)
        return np.block([[self.total * np.eye(3), -lever], [lever, self.moments]])

    def whirling(self, spin: Array) -> Array:
        """The force and torque that a steady spin takes."""
        inward = self.total * np.cross(spin, np.cross(spin, self.arm))
        return np.append(inward, np.cross(spin, self.moments @ spin))

    def weight(self, gravity: Array) -> Array:
        force = self.total * in_space(gravity)
        return np.append(force, np.cross(self.arm, force))


def weighed(wall: Wall, gravity: tuple[float, ...] | None) -> Body:
    """The body, with its weight in the loads that free it."""
    body = wall.body.unweighed
    if not (body.density and gravity and any(gravity) and body.is_free):
        return body
    force, torque = np.split(Mass.of(wall).weight(np.array(gravity)), 2)
    loads = {}
    if body.moves_freely:
        loads["force"] = body.force + force[: len(gravity)]
    if body.spins_freely and torque.any():
        loads["torque"] = torque + (body.torque or 0.0)
    given = tuple((key, getattr(body, key)) for key in loads)
    return body.replace(**loads, formulas=body.formulas, given_loads=given)
