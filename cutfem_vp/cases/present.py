"""A case with the values that its DOLFINx functions have now: scripts change them in place."""

from typing import Any

from cutfem_vp.spec import Spec


def present(value: Any, comm: Any) -> Any:
    """Collective. It is the same object if nothing in it has changed."""
    if callable(value) and hasattr(value, "now"):
        return value.now(comm)
    changed = value
    if callable(value) and hasattr(value, "parts"):  # the components of a vector
        parts = present(value.parts, comm)
        changed = value if parts is value.parts else changed.__class__(parts)
    elif isinstance(value, Spec):
        given = {name: getattr(value, name) for name in sorted(value.model_fields_set)}
        changes = {
            name: new for name, new in present(given, comm).items() if new is not given[name]
        }
        changed = value.replace(**changes) if changes else value
    elif isinstance(value, dict):
        items = {key: present(item, comm) for key, item in value.items()}
        changed = value if all(items[key] is value[key] for key in value) else items
    elif type(value) is tuple:
        parts = tuple(present(item, comm) for item in value)
        changed = value if all(a is b for a, b in zip(parts, value, strict=True)) else parts
    return changed
