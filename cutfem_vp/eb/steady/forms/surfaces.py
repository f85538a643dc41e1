"""Free surfaces: the flux S(q, u) = <q, u . n> through them, and the loads of their gases.

A surface that moves is a polygon, whose normals no quadrature by cells would integrate well, and a
plug would yield to the error. So S comes from the volume's own points, by the divergence theorem:

    S(q, u) = (1, div(chi q u)) - <chi q, u . n> on all other boundaries,

where chi is 1 on the tiles that the surface cuts, and falls to 0 across the next. At the surface
the constraint is then -(q, div u), which any rigid motion meets exactly. That is for the splines'
part of u. The bodies' part has the surface's own points, here and in `WallFlux`.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.cases.analysis.gas import gas_pressures
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.hierarchy.keys import contains, corners
from cutfem_vp.eb.steady.basis.cells import integrate_cells
from cutfem_vp.eb.steady.basis.hats import hat_values
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.cut.batches import PACKETS, CellBatch, cell_batch, in_packets, pieces
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.cut.slipping import CLEARANCE
from cutfem_vp.eb.steady.cut.weighting import from_velocity
from cutfem_vp.eb.steady.forms.drives import Load
from cutfem_vp.eb.steady.forms.pockets import pocket_labels
from cutfem_vp.eb.steady.forms.vectors import Local
from cutfem_vp.eb.steady.problem.motions import Motions
from cutfem_vp.geometry.quadrature import Rule, gauss, plain_rule
from cutfem_vp.geometry.tracked import Tracked


def surface_flux(cutting: Cutting, nodes: Space) -> sparse.csr_array:
    """Collective: this rank's part of S, as [component and slot, node's slot]."""
    problem, space, grid = cutting.problem, cutting.space, nodes.grid
    flux = sparse.csr_array((grid.dimension * space.size, nodes.size))
    if not problem.gases:
        return flux
    marks = nodes.zeros(1)
    marks[0, nodes.tile_slots[cutting.at_gas.any(axis=1)]] = 1
    chi = nodes.constrain(1.0 * (nodes.assemble(marks) > 0))[0, nodes.tile_slots]
    unused = np.zeros((len(problem.collars), problem.components, 1 + grid.dimension))
    for batch, across, along in _parts(cutting, chi.any(axis=1)):
        hats = _hat_jets(batch)
        cutoff = np.einsum("pc,jpcl->jpl", chi[batch.tiles], hats)[:, :, None]
        products = hats * cutoff[0]
        products[1:] += hats[0] * cutoff[1:]
        products *= batch.volumes[:, None]
        shape = len(batch.cells.tiles), problem.components, 3**grid.dimension
        entries = np.empty((hats.shape[2], *shape))
        for corner, out in enumerate(entries):
            fluxes = np.ascontiguousarray(across * products[0, :, corner, None, None])
            if along:
                fluxes[:, : grid.dimension, 0] = products[1:, :, corner].swapaxes(0, 1)
            assert batch.blended is not None
            from_velocity(batch.blended, fluxes, unused)
            integrate_cells(batch.threads, grid.polynomials, batch.cells, batch.arrays, fluxes, out)
        rows = batch.cells.slots()[:, None] + space.size * np.arange(grid.dimension)[:, None]
        places = np.broadcast_arrays(rows, nodes.tile_slots[batch.cells.tiles].T[..., None, None])
        values = entries[:, :, : grid.dimension].ravel()
        flux += sparse.csr_array((values, tuple(each.ravel() for each in places)), flux.shape)
    return flux


def _hat_jets(batch: CellBatch) -> Array:
    """[value and slopes, packet, corner, lane]. A hat is linear along each axis."""
    places, widths = batch.places(), batch.space.grid.widths[batch.tiles]
    hats = np.stack([hat_values(places + step[:, None]) for step in np.eye(4, len(widths.T), -1)])
    hats = hats[: 1 + len(widths.T)]
    hats[1:] = (hats[1:] - hats[0]) / widths.T[..., None, None]
    return hats


def _parts(cutting: Cutting, in_band: Array) -> Iterator[tuple[CellBatch, Array, bool]]:
    """Each batch, what takes chi q to its flux, and whether the gradient of chi q adds to that."""
    problem, space, count = cutting.problem, cutting.space, cutting.problem.components
    tiles, cells = np.nonzero(cutting.is_whole & in_band[:, None])
    volumes = list(cutting.cut_batches)
    for piece in pieces(len(tiles), PACKETS):
        where = tiles[piece], corners(problem.dimension)[cells[piece]]
        rule = plain_rule(*space.grid.cell_boxes(*where), gauss(2))
        volumes.append(cell_batch(problem, space, *where, rule))
        volumes[-1].find_weights(problem, cutting.near)
    parts = [(batch, np.eye(count, 1 + count, 1)[..., None], True) for batch in volumes]
    flat = [(port.batch, port.normal) for port in cutting.ports]
    for (axis, side), batches in cutting.sides.items():
        flat += [(batch, (2 * side - 1) * np.eye(problem.dimension)[axis]) for batch in batches]
    for batch, normal in flat:
        parts.append((batch, np.zeros((count, 1 + count, 1)), False))
        parts[-1][1][: len(normal), 0, 0] = -normal
    for layer in cutting.body_layers:
        parts.append((layer, layer.no_fluxes(count), False))
        inner = slice(problem.dimension), slice(1, 1 + problem.dimension)
        parts[-1][1][:, *inner] = layer.normals[:, :, None] * layer.normals[:, None]
    return (part for part in parts if in_band[part[0].tiles].any())


class Gases:
    """Each node stands for the nearest gas."""

    def __init__(self, cutting: Cutting, nodes: Space, motions: Motions, flux: Array) -> None:
        self._cutting, self._nodes, self._motions, self._flux = cutting, nodes, motions, flux
        self._problem = problem = cutting.problem
        distances = [abs(problem.distance(nodes.points(), [body])) for body in problem.gases]
        self._nearest = np.array(problem.gases)[np.argmin(distances, axis=0)]

    def add_loads(self, given: Load) -> list[Load]:
        """Add the given pressures and the tensions. Returns the drives that keep the volumes."""
        problem, nodes, cutting = self._problem, self._nodes, self._cutting
        labels, vents = pocket_labels(cutting, nodes)
        met = [labels[nodes.tile_slots[marks, 0]] for marks in cutting.at_gas.T]
        met = [np.concatenate(nodes.comm.allgather(np.unique(each))) for each in (*met, vents)]
        *touches, is_vented = (np.isin(np.unique(np.concatenate(met)), each) for each in met)
        pressures = gas_pressures(problem.case, problem.frame.mirrors, np.array(touches), is_vented)
        levels = np.zeros(len(touches))
        for body, pressure in pressures.items():
            if pressure is not None and (pressure or problem.case.bodies[body].fluid_inside):
                levels[body] = (pressure - problem.pressure_level) / problem.scales.stress
        excess = levels[self._nearest] - problem.hydrostatic_pressure(nodes.points())
        local = self._pressed(excess * (not problem.is_idle))
        self._add_tensions(local)
        given.local.field += local.field
        given.local.rigid += local.rigid
        given.on_fluid += self._resultant(local)
        found = (body for body, pressure in pressures.items() if pressure is None)
        units = [self._pressed(1.0 * (self._nearest == body)) for body in found]
        return [Load(unit, self._resultant(unit), 0 * self._motions.given) for unit in units]

    def _resultant(self, local: Local) -> Array:
        return -total(self._nodes.comm, local.field.sum(axis=1) + local.rigid[..., 0].sum(axis=0))

    def _pressed(self, pressure: Array) -> Local:
        """<pressure, v . n>, from its values at the nodes."""
        space, dimension = self._cutting.space, self._problem.dimension
        local, nodal = Local.zeros(space, self._motions), self._nodes.constrain(pressure[None])
        for _, batch, normals in self._cutting.surfaces:
            fluxes = batch.no_fluxes(len(local.field))
            pushes = batch.volumes[:, None] * batch.nodal_values(self._nodes, nodal)
            fluxes[:, :dimension, 0] = pushes * normals
            batch.integrate_velocity(fluxes, 0 * local.field, local.rigid)
        local.field[:dimension] = (self._flux @ nodal[0]).reshape(dimension, -1)
        return local

    def _add_tensions(self, out: Local) -> None:
        """tension x <1, the surface's divergence of v>."""
        problem, space, count = self._problem, self._cutting.space, self._problem.components
        local, unit = Local(0 * out.field, out.rigid), problem.scales.stress * problem.scales.length
        for body, batch, normals in self._cutting.surfaces:
            gas = problem.case.bodies[body]
            if gas.tension and not gas.is_tracked:
                normals = np.pad(normals, ((0, 0), (0, count - problem.dimension), (0, 0)))
                fluxes = batch.no_fluxes(count)
                fluxes[:, :, 1:] = np.eye(count)[..., None] - normals[:, :, None] * normals[:, None]
                fluxes *= gas.tension / unit * batch.volumes[:, None, None]
                batch.integrate_velocity(fluxes, local.field, local.rigid)
        for side in (side for side in problem.frame.sides if side.is_outlet):  # it goes on beyond
            local.field[side.axis, space.on_face(side.axis, side.side)] = 0
        for gas in problem.case.bodies:
            if gas.tension and isinstance(gas.shape, Tracked):
                self._add_pulls(gas.shape, gas.tension, local)
        out.field += local.field

    def _add_pulls(self, shape: Tracked, tension: float, out: Local) -> None:
        """That integral, with v linear on each facet: forces on the vertices."""
        problem, space, frame = self._problem, self._cutting.space, self._problem.frame
        (placed, pulls), grid = shape.pulls(), space.grid
        depth = problem.measure(placed[0]) * problem.scales.length if frame.form == "section" else 1
        points = problem.scaled(placed[:, frame.along])
        inside = points.clip(CLEARANCE, problem.upper - CLEARANCE)
        keys, solids = (
            grid.tree.locate(inside),
            np.delete(range(len(problem.collars)), problem.gases),
        )
        is_wet = (abs(points - inside) < 2 * CLEARANCE).all(axis=1) & contains(grid.keys, keys)
        is_wet &= ~np.any(frame.periodic & (points > problem.upper - CLEARANCE), axis=1)
        own = np.flatnonzero(is_wet & (problem.distance(inside, solids) > -CLEARANCE))
        if not len(own):
            return
        tiles = np.searchsorted(grid.keys, keys[own])
        where = np.column_stack([tiles, inside[own] > grid.knots[grid.lines[tiles], 3]])
        cells, boxes = np.unique(where, axis=0, return_inverse=True)
        own, boxes = own[np.argsort(boxes)], np.sort(boxes)
        rule = Rule(inside[own], np.ones(len(own)), boxes)
        batch = cell_batch(problem, space, cells[:, 0], cells[:, 1:], rule)
        batch.find_weights(problem, self._cutting.near)
        fluxes, factor = batch.no_fluxes(problem.components), tension * depth / problem.force_scale
        forces = in_packets(rule, pulls[own][:, frame.order]) * (batch.volumes > 0)[:, None]
        fluxes[:, :, 0] = -factor * forces
        batch.integrate_velocity(fluxes, out.field, out.rigid)
