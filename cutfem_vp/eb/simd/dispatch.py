"""Helpers that kernels choose between by the class of a named tuple, at compile time."""

from collections.abc import Callable
from typing import Any

from numba.extending import overload

from cutfem_vp.jit.kernel import AS_PART

_INLINED = {"forceinline": True, "_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}


def by_class(helpers: dict[type, Any]) -> Callable[..., Any]:
    """A helper that stands for the one of these that suits its first argument."""

    def chosen(*_arguments: Any) -> None:
        raise TypeError("only kernels can call this")

    @overload(chosen, jit_options=_INLINED | AS_PART, strict=False)
    def _choose(first: Any, *_rest: Any) -> Any:
        return helpers[first.instance_class]

    return chosen
