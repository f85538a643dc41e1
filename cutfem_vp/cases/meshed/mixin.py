"""A case whose domain is a mesh: given by the names of its groups, and held as any other case."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self, cast

from cutfem_vp.arrays import Array
from cutfem_vp.cases.boundaries import Boundaries, Boundary
from cutfem_vp.cases.meshed.group import Group
from cutfem_vp.cases.openings import Geometry, place_port
from cutfem_vp.cases.outputs import Output
from cutfem_vp.cases.ports import Opening, Port
from cutfem_vp.cases.tables import Domain
from cutfem_vp.errors import InputError, naming, suggest
from cutfem_vp.spec import Spec, as_word

_FOUND = "boundaries", "bodies", "ports", "groups"


class Meshed(Spec):
    """With `domain.mesh`, its `boundaries`, `bodies` and `ports` follow from its `groups`."""

    groups: tuple[Group, ...] = ()
    if TYPE_CHECKING:  # a subclass has it among its own keys
        domain: Domain = Domain()

    def __init__(self, /, **values: Any) -> None:
        domain = values.get("domain")
        if isinstance(domain, Mapping) and "mesh" in domain:
            with naming("domain"):
                domain = values["domain"] = Domain(**domain)
        mesh, groups = getattr(domain, "mesh", None), values.get("groups", ())
        if not (isinstance(groups, tuple) and all(isinstance(each, Group) for each in groups)):
            raise InputError(
                "groups", "come from domain.mesh; give their conditions in [boundaries]"
            )
        if mesh is None or groups:
            faces, known = values.get("boundaries"), Boundaries.model_fields
            for key in faces.keys() - known if isinstance(faces, Mapping) else ():
                raise InputError(f"boundaries.{key}", f"unknown key; {suggest(str(key), known)}")
            super().__init__(**values)
            return
        from cutfem_vp.cases.meshed.translation import as_tables

        for key in (key for key in ("bodies", "ports") if values.get(key)):
            raise InputError(key, "do not go with domain.mesh; make them groups of its boundary")
        with naming("boundaries"):
            conditions = _conditions(mesh, values.get("boundaries", {}))
        tables = as_tables(mesh, conditions)
        try:
            super().__init__(**values | tables)
        except InputError as error:
            raise _by_group(error, tables) from None

    def replace(self, **changes: Any) -> Self:
        """A solver may change the bodies with the faces. Any other change of those is by names."""
        if not self.groups or "groups" in changes or not changes.keys() & {"domain", *_FOUND}:
            return super().replace(**changes)
        shapes = [getattr(body, "shape", None) for body in changes.get("bodies", [None])]
        if shapes == [body.shape for body in dict(self)["bodies"]]:
            return super().replace(**changes)
        named = {group.name: group.condition for group in self.groups if not group.is_plain_wall}
        return super().replace(**dict.fromkeys(_FOUND, ()) | {"boundaries": named} | changes)

    def to_table(self) -> dict[str, Any]:
        table = super().to_table()
        if not self.groups:
            return table
        named = {g.name: g.condition.to_table() for g in self.groups if not g.is_plain_wall}
        return {key: value for key, value in table.items() if key not in _FOUND} | {
            "boundaries": named
        }

    @property
    def mesh_box(self) -> Array:
        from cutfem_vp.meshes.skin import Skin

        return Skin.of(self.domain.mesh).box

    def placed(self, port: Port) -> Opening:
        if not self.groups:
            return place_port(cast(Geometry, self), port)
        from cutfem_vp.cases.meshed.placing import place_in_mesh

        return place_in_mesh(self, port)

    def mesh_warnings(self) -> Iterator[str]:
        for name in self.domain.mesh.inner_groups if self.groups else ():
            yield f"the facets of '{name}' that lie inside the mesh are no wall, and do nothing"

    def parts_of(self, output: Output) -> list[Output]:
        """An output on a group, as one on each of its pieces. Any other stands for itself."""
        if output.on is None or (pieces := self.pieces_of(output.on)) == (output.on,):
            return [output]
        if output.at is not None and len(pieces) > 1:
            raise InputError("on", f"has several parts; name the one there: {', '.join(pieces)}")
        return [output.replace(on=name) for name in pieces]

    def group(self, name: str | None) -> Group | None:
        return next((group for group in self.groups if group.name == name), None)

    def pieces_of(self, name: str) -> tuple[str, ...]:
        """The faces, bodies and ports of a group. Any other name stands for itself."""
        return group.pieces if (group := self.group(name)) else (name,)


def _conditions(mesh: Any, given: Any) -> dict[str, Boundary]:
    """Of every group. A name may be in any letter case, and a number may stand for it."""
    if isinstance(given, Boundaries):
        given = {key: getattr(given, key) for key in given.model_fields_set}
    if not isinstance(given, Mapping):
        raise InputError("", f"should be a table, not {given!r:.60}")
    spellings = {str(number): name for name, number in mesh.groups.items()}
    spellings |= {as_word(name): name for name in mesh.groups} | {"default": "default"}
    found: dict[str, Boundary] = {}
    for key, value in given.items():
        name = key if key in mesh.groups else spellings.get(as_word(str(key)))
        with naming(str(key)):
            if as_word(str(name or key)) in map(as_word, mesh.inner_groups):
                cure = "a condition needs a boundary, so cut a thin solid out there"
                raise InputError("", f"has facets inside the fluid; {cure}")
            if name is None:
                raise InputError("", f"is no group of the mesh; it has {', '.join(mesh.groups)}")
            if name in found:
                raise InputError("", f"is a second condition for '{name}'; keep one")
            found[name] = _as_condition(value)
    return {
        name: found.get(name, found.get("default", Boundary(type="wall"))) for name in mesh.groups
    }


def _as_condition(value: Any) -> Boundary:
    try:
        return Boundaries(default=value).default
    except InputError as error:
        raise InputError(error.key.removeprefix("default").lstrip("."), error.problem) from None


def _by_group(error: InputError, tables: dict[str, Any]) -> InputError:
    """The error, under the name of the group whose face, body or port it is about."""
    table, entry, *rest = [*error.key.split("."), ""]
    if table in ("bodies", "ports") and entry.isdigit():
        entry = tables[table][int(entry)].name
    for group in tables["groups"] if table in _FOUND else ():
        if entry in group.pieces:
            keys = [
                "value" if key == "wall_velocity" else key for key in rest if key not in ("", "at")
            ]
            return InputError(".".join(["boundaries", group.name, *keys]), error.problem)
    return error
