"""The groups of a mesh's boundary, as the faces, bodies and ports that stand for them.

A group that alone lies in a side of the box is that face. Its other facets are a body's wall,
and if the fluid passes through them, a port covers that wall.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array, components, norm
from cutfem_vp.cases.body import Body
from cutfem_vp.cases.boundaries import Boundaries, Boundary, face_name
from cutfem_vp.cases.meshed.group import Group
from cutfem_vp.cases.meshed.shapes import GroupShape
from cutfem_vp.cases.ports import Port
from cutfem_vp.cases.slip import Slip
from cutfem_vp.errors import InputError, naming
from cutfem_vp.meshes.skin import Skin
from cutfem_vp.meshes.tagged import TaggedMesh

_FLAT = 1e-6
"""How far a port's facets may lie from one plane, over its width."""


type Piece = tuple[str, bool]
"""Of a group by its name: the facets on the inner surfaces, or else those on the outer ones."""


def as_tables(mesh: TaggedMesh, conditions: Mapping[str, Boundary]) -> dict[str, Any]:
    """The case's `boundaries`, `bodies`, `ports` and `groups`, from each group's condition."""
    skin, names = Skin.of(mesh), {number: name for name, number in mesh.groups.items()}
    faces = {face_name(*side): names[skin.groups[on[0]]] for side, on in skin.sides.items()}
    pieces = _pieces(skin)
    ports = {}
    for piece, facets in pieces.items():
        with naming(f"boundaries.{piece[0]}"):
            ports[piece] = _ports_of(skin, facets, conditions[piece[0]])
    bodies = {}
    for name, inner in pieces:
        is_whole = name not in faces.values() and (name, not inner) not in pieces
        with naming(f"boundaries.{name}"):
            bodies[name, inner] = Body(
                name=name if is_whole else f"{name} ({'inner' if inner else 'outer'})",
                shape=GroupShape(mesh=mesh, group=mesh.groups[name], is_inner=inner),
                fluid_inside=not inner,
                **{} if ports[name, inner] else _wall_keys(conditions[name], mesh.dimension),
            )
    _check_sides(skin, list(bodies.values()))
    groups, named = [], []
    for name, condition in conditions.items():
        own = [piece for piece in pieces if piece[0] == name]
        sides = tuple(face for face, group in faces.items() if group == name)
        found = [port for piece in own for port in ports[piece]]
        titles = [
            name if len(found) + len(sides) == 1 else f"{name} ({n + 1})" for n in range(len(found))
        ]
        named += [port.replace(name=title) for port, title in zip(found, titles, strict=True)]
        group = Group(
            name=name,
            condition=condition,
            faces=sides,
            bodies=tuple(bodies[piece].name for piece in own if not ports[piece]),
            ports=tuple(titles),
            area=float(norm(skin.areas[skin.groups == mesh.groups[name]]).sum()),
        )
        with naming(f"boundaries.{name}"):
            groups.append(_checked(group))
    return {
        "boundaries": Boundaries(**{face: conditions[name] for face, name in faces.items()}),
        "bodies": tuple(bodies.values()),
        "ports": tuple(named),
        "groups": tuple(groups),
    }


def _pieces(skin: Skin) -> dict[Piece, Array]:
    """The facets of each, which leave out those in the sides of the box."""
    is_inner = skin.volumes[skin.shells] < 0
    return {
        (name, inner): facets
        for name, number in skin.mesh.groups.items()
        for inner in (False, True)
        if len(
            facets := np.flatnonzero(skin.is_wall & (skin.groups == number) & (is_inner == inner))
        )
    }


def _check_sides(skin: Skin, bodies: list[Body]) -> None:
    """Refuse a boundary that does not have the fluid on one side, and solid on the other."""
    facets = np.flatnonzero(skin.is_wall)
    facets = facets[:: 1 + len(facets) // 5000]
    corners, normals = skin.vertices[skin.faces[facets]], skin.areas[facets]
    steps = 1e-3 * norm(corners[:, 1] - corners[:, 0])[:, None] * normals / norm(normals)[:, None]
    points = corners.mean(axis=1) + np.array([-steps, steps])
    gaps = [body.shape.distance(points) * (-1 if body.fluid_inside else 1) for body in bodies]
    within, beyond = np.min([np.full(points.shape[:2], np.inf), *gaps], axis=0)
    if len(bad := np.flatnonzero((within <= 0) | (beyond >= 0))):
        place = ", ".join(f"{x:.4g}" for x in points[0, bad[0]])
        problem = f"has parts that touch, or lie within one another, at ({place})"
        cure = "join them, as by gmsh's BooleanFragments, or give the wall between them a thickness"
        raise InputError("domain.mesh", f"{problem}; {cure}")


def _checked(group: Group) -> Group:
    if group.name in Boundaries.model_fields and group.pieces != (group.name,):
        raise InputError("", "has a name that the box keeps for itself; rename it in the mesh")
    if group.condition.flow_rate is not None and len(group.pieces) > 1:
        cure = "give each its own group and flow rate"
        raise InputError("", f"has {len(group.pieces)} separate flat parts; {cure}")
    return group


def _wall_keys(condition: Boundary, dimension: int) -> dict[str, Any]:
    keys: dict[str, Any] = {"slip": Slip() if condition.type == "slip" else condition.slip}
    if condition.density is not None:
        raise InputError("density", "needs the group to lie in a side of the box around the mesh")
    moving = {"wall_velocity": condition.value, "pivot": (0.0,) * dimension}
    return keys if condition.value is None else keys | moving


def _ports_of(skin: Skin, facets: Array, condition: Boundary) -> list[Port]:
    """One for each connected part of a group that fluid passes through, if all are flat."""
    if condition.type in ("wall", "slip"):
        return []
    faces = skin.faces[facets]
    labels, ports = components(faces, len(skin.vertices))[faces[:, 0]], []
    for part in (facets[labels == label] for label in np.unique(labels)):
        corners, normal = skin.vertices[skin.faces[part]], skin.areas[part].sum(axis=0)
        width, middles = norm(np.ptp(corners, axis=(0, 1))), corners.mean(axis=1)
        is_closed = norm(normal) < norm(skin.areas[part]).sum() / 2
        if is_closed or np.ptp(corners @ normal) > _FLAT * width * norm(normal):
            if condition.type == "velocity":
                return []
            raise InputError("", "is open, so it must be flat; give each flat part its own group")
        at = middles[norm(middles - middles.mean(axis=0)).argmin()]
        given = {key: getattr(condition, key) for key in condition.model_fields_set}
        ports.append(Port(**given, at=tuple(at.tolist())))
    return ports
