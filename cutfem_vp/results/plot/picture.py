"""A Matplotlib figure that needs no screen and no pyplot."""

import io
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cutfem_vp.errors import InputError
from cutfem_vp.results.output import writing
from cutfem_vp.results.tables import printable

SUFFIXES = (".png", ".pdf", ".svg", ".jpg")
_WHOLE = "tight"
"""The layout can push labels off the page where panels have a fixed shape."""


class Picture(Figure):
    @classmethod
    def of_size(cls, width: float, height: float) -> "Picture":
        return cls(figsize=(width, height), dpi=120, layout="constrained")

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Under MPI, call it on one rank."""
        if Path(path).suffix.lower() not in SUFFIXES:
            raise InputError(str(path), f"end a picture's name in {', '.join(SUFFIXES)}")
        with writing(path, overwrite) as draft:
            self.savefig(draft, bbox_inches=_WHOLE)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", bbox_inches=_WHOLE)
        return buffer.getvalue()


def given_axes(ax: Any) -> list[Axes]:
    """A user's own: one, or any nesting of them."""
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not axes or not all(isinstance(each, Axes) for each in axes):
        raise InputError("ax", f"should be Matplotlib's axes, or a list of them, not {ax!r:.60}")
    return axes


def literal(text: str) -> str:
    """A user's words, kept from being read as mathematics or as a label to hide."""
    shown = printable(text).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def dress(axes: Axes, across: str, upward: str) -> None:
    """Label the axes of a graph, and give it a legend if it has several curves."""
    axes.set_xlabel(literal(across))
    axes.set_ylabel(literal(upward))
    axes.grid(color="0.9")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_yscale() == "linear":
        axes.ticklabel_format(axis="y", useOffset=False)
    if len(axes.get_legend_handles_labels()[0]) > 1:
        axes.legend(fontsize="small")
