"""Finding that a rotor and its closed vessel are the same after half a turn."""

from dataclasses import replace

import numpy as np

from cutfem_vp.arrays import Array, lattice, norm
from cutfem_vp.cases.analysis.features import find_features
from cutfem_vp.cases.analysis.mirrors import SLIVER, asymmetric_drive
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.symmetry import HalfTurn
from cutfem_vp.cases.walls import Wall

_HALVINGS = {2: 11, 3: 7}
"""Of a body's bounds, down to the boxes in which its wall is compared with its image."""


def find_half_turn(case: Case) -> HalfTurn | None:
    """About the line through the middle of the box along which a body spins."""
    given, middle = case.as_given, (case.lower + case.upper) / 2
    spins = [np.array(body.torque or body.spin) for body in given.bodies]
    axes = np.flatnonzero(np.any([np.zeros(3), *spins], axis=0))
    if len(axes) != 1 or not _is_closed_mixer(case):
        return None
    along, across = (axis for axis in range(3) if axis != axes[0])
    turn = HalfTurn(across, float(middle[across]), 1, (), along=along, middle=float(middle[along]))
    if any(mirror.axis in turn.planes for mirror in case.mirrors) or not all(
        _is_out_of_reach(given, face) for face in given.faces if face.axis == along
    ):
        return None
    images = []
    for wall in given.walls:
        twins = (i for i, other in enumerate(given.walls) if _is_image(given, turn, wall, other))
        if (twin := next(twins, None)) is None:
            return None
        images.append(twin)
    turn = replace(turn, images=tuple(images))
    are_pairs = all(images[twin] == i for i, twin in enumerate(images))
    return turn if are_pairs and not asymmetric_drive(given, case.scales.speed, turn) else None


def _is_closed_mixer(case: Case) -> bool:
    """Whether only its bodies' spin moves the fluid, and no vessel turns with a rotor's frame."""
    given = case.as_given
    features = {feature for feature, _ in find_features(given)} - {"slip", "exact"}
    is_closed = not any(face.is_open or face.condition.value for face in given.faces)
    is_spun = case is not given and any(
        body.fluid_inside and (body.is_driven or body.is_free) for body in given.bodies
    )
    return is_closed and not (
        features
        or is_spun
        or any(case.periodic)
        or callable(case.fluid.body_force)
        or any(body.moves_freely for body in case.bodies)
    )


def _is_out_of_reach(case: Case, face: Face) -> bool:
    """Whether a face is dry, or well clear of the bodies. A seam joins it to its opposite."""

    def gap(wall: Wall) -> float:
        return float(face.outward * (face.position - wall.bounds[face.side][face.axis]))

    is_outside = any(wall.body.fluid_inside and gap(wall) >= 0 for wall in case.walls)
    is_dry = is_outside and not len(case.wet_samples(face))
    return is_dry or all(gap(wall) > wall.girth / 2 for wall in case.walls)


def _is_image(case: Case, turn: HalfTurn, wall: Wall, other: Wall) -> bool:
    """Samples would miss a small hole, so ever smaller boxes close in on all of the wall."""
    low, high = np.clip(wall.bounds, case.lower, case.upper)
    steps, widths = lattice(*[np.array([-0.5, 0.5])] * case.dimension), high - low
    centres: Array = (low + high)[None] / 2
    for _ in range(_HALVINGS[case.dimension]):
        widths = widths / 2
        centres = (centres[:, None] + steps * widths).reshape(-1, case.dimension)
        distances = wall.distance(centres)
        mismatch = abs(distances - other.distance(turn.reflect(centres)))
        if not mismatch.max(initial=0.0) < SLIVER * min(wall.size, case.scales.length):
            return False
        centres = centres[abs(distances) <= norm(widths) / 2]
    return True
