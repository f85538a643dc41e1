"""The result of a solve, the same for every solver: its solution, and what follows from it."""

from functools import cached_property
from operator import attrgetter
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError
from cutfem_vp.results.answers.gas import closed_surface, with_gases
from cutfem_vp.results.answers.listing import outputs_of
from cutfem_vp.results.description import describe
from cutfem_vp.results.fields import Fields
from cutfem_vp.results.grids.lattices import midpoints
from cutfem_vp.results.measures import integrals, surfaces
from cutfem_vp.results.measures.engineering import Figure, engineering
from cutfem_vp.results.measures.interchange import interpolate
from cutfem_vp.results.measures.pathlines import Pathlines, pathlines
from cutfem_vp.results.measures.probing import layout_of, probe
from cutfem_vp.results.measures.streamlines import StreamFunction, Vortex
from cutfem_vp.results.measures.through_flow import passage_of
from cutfem_vp.results.measures.traction import WallSlip, WallTraction, wall_slips, wall_traction
from cutfem_vp.results.measures.yielding import YieldedRegion, delta_of, yielded_region
from cutfem_vp.results.solution import Solution
from cutfem_vp.results.summary import Summary, summarize

if TYPE_CHECKING:
    from cutfem_vp.results.measures.native import Native


class Result(Solution):
    """Under MPI, whatever reads the flow is collective: call it on every rank."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.bodies = with_gases(self)

    @property
    def flow_rate(self) -> float | None:
        """The volume that passes through the box per time, if any does."""
        return passage_of(self).flow_rate

    @property
    def pressure_drop(self) -> float | None:
        """From the inlets to the outlets; along a periodic axis, the body force x the period."""
        return passage_of(self).pressure_drop

    @cached_property
    def outputs(self) -> dict[str, float]:
        """The values of the case's outputs, by name."""
        found = (answer.values.item() for answer in outputs_of(self))
        return dict(zip(self.case.outputs, found, strict=False))

    @cached_property
    def errors(self) -> dict[str, float] | None:
        """`l1`, `l2` and `linf` of the velocity, where the case has an exact solution."""
        return integrals.velocity_errors(self)

    @cached_property
    def slip(self) -> dict[str, WallSlip]:
        """The slip speed and how much sticks, for each body and face that has a slip law."""
        return {} if self.is_limit else wall_slips(self)

    @cached_property
    def figures(self) -> list[Figure]:
        """Those of `engineering`, each with its name and its error."""
        return engineering(self)

    @property
    def engineering(self) -> dict[str, float]:
        """The power number, the cavern's size, the permeability and the like, where they apply."""
        return {name: value for name, value, _ in self.figures}

    def pathlines(
        self, seeds: ArrayLike | None = None, *, count: int = 300, time: float | None = None
    ) -> Pathlines:
        """Follow particles until they leave, or for a `time`.

        By default about `count` start on the inlets, each standing for its share of the flow.
        """
        return pathlines(self, None if seeds is None else np.array(seeds, float), count, time)

    def sample(self, points: ArrayLike) -> Fields:
        """The fields at points, their coordinates last. Each rank may pass its own."""
        points, dimension = np.asarray(points, dtype=float), self.case.dimension
        if points.shape[-1:] != (dimension,) and points.shape != (0,):
            raise InputError("points", f"need {dimension} coordinates each, along the last axis")
        shape = points.shape[:-1] if points.size else (0,)
        return probe(self, points.reshape(-1, dimension)).reshaped(shape)

    def line(self, start: ArrayLike, end: ArrayLike, count: int = 200) -> Fields:
        """The fields at evenly spaced points from `start` to `end`."""
        return self.sample(np.linspace(np.asarray(start), np.asarray(end), count))

    def fields(self, *, leaves: bool = False) -> Fields:
        """The fields at the centres of a lattice's cells, indexed `[i, j, k]`, on every rank.

        A locally refined grid gives a lattice that is graded as it is, as far as a bounded size
        allows. With `leaves`, there is a row for each of the grid's own cells instead.
        """
        layout = layout_of(self)
        if leaves:
            centers = np.vstack([layout.tree.boxes(some)[0] for some in layout.tree.leaves()])
            return self.sample(np.vstack([c(layout.place(centers)) for c in layout.reflections()]))
        lines = layout.lattice(np.clip(16 * layout.tree.leaf_count, 2.5e5, 2e6), self.flow.lines)
        return self.sample(np.stack(np.meshgrid(*midpoints(lines), indexing="ij"), axis=-1))

    def interpolate(self, space: Any, name: str = "velocity") -> Any:
        """A field as a DOLFINx `Function` in `space`, whose mesh may be any in the box."""
        return interpolate(self, space, name)

    @cached_property
    def native(self) -> "Native":
        """The DOLFINx objects below. Of cut cells, they are on a lattice over the fluid."""
        from cutfem_vp.results.measures.native import sampled

        return sampled(self)

    def unfolded(self) -> "Native":
        """The same over the whole domain, where they cover only one side of the mirrors."""
        return self.native

    mesh = property(attrgetter("native.mesh"))
    facet_tags = property(attrgetter("native.facet_tags"))
    physical_groups = property(attrgetter("native.physical_groups"))
    velocity = property(attrgetter("native.velocity"))
    pressure = property(attrgetter("native.pressure"))

    def traction(self, body: str | None = None) -> WallTraction:
        """On a body, by default the first, or on a closed face such as `y_lower`."""
        return wall_traction(self, self._wall(body))

    def yielded_region(self, delta: float | None = None) -> YieldedRegion:
        return yielded_region(self, delta_of(self, delta))

    def yield_surface(self, delta: float | None = None, refine: int = 1) -> surfaces.Surface:
        """Where the stress is (1 + delta) x the yield stress, in facets of 1 / `refine` cells."""
        return surfaces.yield_surface(self, delta_of(self, delta), refine)

    def free_surface(self, gas: str | None = None) -> surfaces.Surface:
        """Closed around the liquid in air, or around a bubble; by default for the first gas."""
        return closed_surface(self, gas)

    def stream_function(self, points: ArrayLike) -> Array:
        """At points, for a flow that is 2D, axisymmetric or the same along a duct."""
        fields = self.sample(points)
        rows = fields.points.reshape(-1, self.case.dimension)
        return self._stream_function(rows).reshape(fields.pressure.shape)

    def vortices(self) -> list[Vortex]:
        """The centres of closed streamlines, that of the greatest stream function first."""
        return self._stream_function.vortices()

    @cached_property
    def _stream_function(self) -> StreamFunction:
        return StreamFunction(self)

    def summary(self) -> Summary:
        """Everything but the fields and the history, as `cutfem-vp run --json` prints it."""
        return summarize(self, self.errors, self.slip, self.outputs, self.figures)

    def table(self) -> str:
        """The summary as `cutfem-vp run` prints it."""
        return "\n\n".join(table.text() for table in describe(self.summary()))

    def save(
        self, path: str | PathLike[str], *, overwrite: bool = False, refine: int | None = None
    ) -> None:
        """Write a `.vtkhdf` file, which `load_result` reads; a `.vtu` or `.pvd` file for any
        ParaView; or a `.bp` folder of the `dolfinx` solver's own functions.

        The file has `refine` points per cell and axis: by default 2 on a 2D grid and 1 in 3D, and
        up to twice that on a small adapted grid.
        """
        if Path(path).suffix == ".bp":
            self.write_vtx(path, overwrite=overwrite)
        elif Path(path).suffix in (".vtu", ".pvd"):
            from cutfem_vp.results.vtu.files import write_view

            write_view(self, Path(path), overwrite, refine)
        else:
            from cutfem_vp.results.vtkhdf.writer import write_result

            write_result(self, self.summary(), Path(path), overwrite, refine)

    def write_vtx(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """For a result that has a mesh of its own to override."""
        problem = "only a result fresh from the dolfinx solver can be VTX; end the name in .vtkhdf"
        raise InputError(str(path), problem)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        drag = self.drag_coefficient
        answer = "" if drag is None else f", drag coefficient {drag:.6g}"
        return f"<Result of {self.solver} on {self.case.name!r}: {state}{answer}>"

    def _repr_html_(self) -> str | None:
        if self.comm.size > 1:
            return None  # a notebook shows a value on one rank, and the summary is collective
        return "".join(table.html() for table in describe(self.summary()))
