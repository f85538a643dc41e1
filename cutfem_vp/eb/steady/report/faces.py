"""The faces' flow rates, pressures and forces, each as a linear function of a solution.

The viscous traction on a face is the reaction to its condition. In a plug a grid's is as large as
the yield stress, and its pressure errs by as much, but their sum is accurate.
"""

from collections.abc import Iterator

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.cut.batches import Batch
from cutfem_vp.eb.steady.forms.drives import lifted
from cutfem_vp.eb.steady.forms.equations import Equations, Residual
from cutfem_vp.eb.steady.forms.vectors import Sums, Unknowns
from cutfem_vp.eb.steady.problem.frame import Side
from cutfem_vp.eb.steady.report.ports import add_port_derivative, port_parts
from cutfem_vp.results.loads import FaceResult, unfold_faces

_FADING = 0.5
"""A test function that fades over this length averages out what Newton's method has left."""


class Face:
    """One end of an axis of the frame; or if `axis` is the third of a section, of the duct."""

    def __init__(self, equations: Equations, axis: int, end: int) -> None:
        self._equations, self._axis, problem = equations, axis, equations.problem
        frame, cutting = problem.frame, equations.cutting
        self.name = face_name(frame.order[axis], end)
        self.side = next((s for s in frame.sides if (s.axis, s.side) == (axis, end)), None)
        self._period = problem.measure(np.zeros(1)) if axis == frame.dimension else 1.0
        self._batches: list[Batch] = list(cutting.sides.get((axis, end), cutting.batches))
        mine = sum(float(batch.volumes.sum()) for batch in self._batches)
        self.area = float(total(equations.space.comm, float(mine)) / self._period)
        self._tests: dict[int, Array] = {}

    def add_flow(self, weight: float, out: Sums) -> None:
        """Where the same flow crosses every section, its mean is the best measure of it."""
        equations, problem, axis = self._equations, self._equations.problem, self._axis
        batches, period = self._batches, self._period
        if self.side is None and axis < problem.dimension:
            if axis in problem.rated_components:
                drive = equations.drives[list(problem.rated_components).index(axis)]
                return drive.add(-weight / problem.upper[axis], out)
            if _is_steady_duct(equations):
                batches, period = equations.cutting.batches, problem.upper[axis]
        for batch in batches:
            fluxes = batch.no_fluxes(problem.components)
            fluxes[:, axis, 0] = weight / period * batch.volumes
            batch.integrate_velocity(fluxes, out.field, out.rigid)
        return None

    def lifted_flow(self) -> float:
        """Collective: what the walls' own velocities add to `add_flow`."""
        problem, cutting, axis = self._equations.problem, self._equations.cutting, self._axis
        batches, period = self._batches, self._period
        if self.side is None and axis < problem.dimension and axis in problem.rated_components:
            batches, period = cutting.batches, problem.upper[axis]
        return float(lifted(cutting, batches, np.eye(problem.components)[axis]) / period)

    def add_pressure(self, weight: float, out: Sums, lift: Array) -> None:
        """That of an open face is its condition's: given, or a drive's size."""
        equations, problem, side = self._equations, self._equations.problem, self.side
        if side in problem.rated_sides:
            place = len(problem.rated_components) + list(problem.rated_sides).index(side)
            out.drives[place] += weight
        elif side is None or not side.is_open:
            for batch in self._batches:
                shares = weight / self.area / self._period * batch.volumes
                batch.integrate_nodal(equations.nodes, shares[:, None, None], out.sources)
            if side is not None:
                lift[side.axis] -= side.outward * weight / self.area * self._test(side, side.axis)

    def add_shear(self, weights: Array, lift: Array) -> None:
        """Of the force along a face that holds the fluid."""
        for component in np.flatnonzero(weights).tolist():
            if (side := self.side) and component != side.axis and side.dirichlet[component]:
                lift[component] -= weights[component] * self._test(side, component)

    def add_friction(self, weights: Array, out: Sums) -> None:
        """The derivative of the force along a face that slips."""
        for layer in self._equations.cutting.friction:
            if self.side and layer.side == self.side:
                jets = layer.no_fluxes(len(weights))
                jets[:, :, 1 + self.side.axis] = -self.side.outward * weights[:, None]
                self._equations.momentum.respond(layer, jets, out)

    def _test(self, side: Side, component: int) -> Array:
        if component not in self._tests:  # every step in time asks for it
            self._tests[component] = self._fading(side, component)
        return self._tests[component]

    def _fading(self, side: Side, component: int) -> Array:
        """Coefficients that are one on the face. Those at a rim go to the face that they shear."""
        equations, space = self._equations, self._equations.space
        length = equations.problem.upper[side.axis]
        depths = abs(space.points()[:, side.axis] - side.side * length) / min(_FADING, length / 2)
        test, is_on = (1 - depths).clip(0) * space.is_unknown, space.on_face(side.axis, side.side)
        for other in equations.problem.frame.sides:
            if other.axis != side.axis and other.dirichlet[component]:
                is_own = is_on & (component != side.axis)
                share = is_own * (1.0 if other.axis == component else 0.5)
                test = np.where(space.on_face(other.axis, other.side), share * test, test)
        if component != side.axis and len(equations.motions.given):  # undo the walls' weight
            moved, lifted = (
                np.zeros_like(equations.motions.given),
                np.zeros((len(side.dirichlet), space.size)),
            )
            moved[:, equations.problem.frame.order[component]] = 1
            equations.dirichlet.impose(lifted, moved, homogeneous=True)
            test *= 1 - lifted[component] * is_on
        return test


class Faces:
    """Those of the case's box that bound the frame and have fluid on them, and the ports."""

    def __init__(self, equations: Equations) -> None:
        self._equations, problem = equations, equations.problem
        faces = (Face(equations, *end) for end in self._ends())
        self._faces = {face.name: face for face in faces if face.area}
        self._units = problem.scales.speed * problem.area_scale, problem.scales.stress

    def _ends(self) -> Iterator[tuple[int, int]]:
        frame = self._equations.problem.frame
        yield from (
            (side.axis, side.side) for side in frame.sides if side.side or not side.is_mirror
        )
        periodic = [*frame.periodic, frame.form == "section"]
        yield from ((axis, end) for axis, end in np.ndindex(len(periodic), 2) if periodic[axis])

    def unfolded(self, parts: dict[str, FaceResult]) -> dict[str, FaceResult]:
        problem = self._equations.problem
        meridian = problem.frame.plane if problem.frame.is_round else None
        return unfold_faces(problem.case, problem.frame.mirrors, parts, meridian)

    def parts(self, state: Unknowns, residual: Residual) -> dict[str, FaceResult]:
        """In the case's units."""
        equations, problem, jacobian = (
            self._equations,
            self._equations.problem,
            self._equations.jacobian,
        )
        space, factor, results = equations.space, problem.load_factor(state.drives), {}
        given = factor * problem.hydrostatic_pressure(equations.nodes.points())
        whole = Unknowns(state.field, state.pressure + given, state.motions, state.drives)
        forces = residual.reactions + residual.vector.field
        for name, face in self._faces.items():
            (of_flow, of_pressure), (normal, along) = (
                (jacobian.no_sums() for _ in "fp"),
                np.zeros((2, *forces.shape)),
            )
            face.add_flow(1.0, of_flow)
            face.add_pressure(1.0, of_pressure, normal)
            face.add_shear(np.ones(len(forces)), along)
            pressure = jacobian.work(of_pressure, whole) + space.dot(normal, forces)
            pressure = factor * problem.pressure_level + problem.scales.stress * pressure
            if face.side and face.side.is_outlet and face.side.face and face.side.face.has_pressure:
                pressure = factor * problem.pressure_on(face.side.face)
            shear = np.sum(along * forces * space.owned, axis=1)
            shear += equations.stress.friction.get(face.side, 0.0) if face.side else 0.0
            force = total(space.comm, shear)[np.argsort(problem.frame.order)] * problem.force_scale
            flow = (jacobian.work(of_flow, state) + face.lifted_flow()) * self._units[0]
            area = face.area * problem.area_scale
            results[name] = FaceResult(
                flow + 0.0,
                float(pressure),
                area,
                force if face.side and not face.side.is_mirror else None,
            )
        return results | port_parts(equations, state)

    def add_derivative(self, weights: dict[str, Array], out: Sums, lift: Array) -> None:
        """`weights` are those of each part's flow rate, pressure and force."""
        problem = self._equations.problem
        for port in (port for port in problem.ports if port.key in weights):
            flow, pressure = weights[port.key][:2] * self._units
            add_port_derivative(self._equations, port, flow, pressure, out)
        for name in (name for name in weights if name in self._faces):
            flow, pressure, *force = weights[name]
            face, shear = (
                self._faces[name],
                np.array(force)[problem.frame.order] * problem.force_scale,
            )
            if flow:
                face.add_flow(flow * self._units[0], out)
            if pressure:
                face.add_pressure(pressure * self._units[1], out, lift)
            face.add_shear(shear, lift)
            face.add_friction(shear, out)


def _is_steady_duct(equations: Equations) -> bool:
    motions, inflow = equations.motions, equations.divergence.inflow
    is_fed = equations.space.comm.allreduce(int(inflow.any())) or equations.has_outlet
    return not (is_fed or equations.problem.has_lift or motions.given.any() or motions.free.size)
