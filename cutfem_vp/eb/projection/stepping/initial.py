"""The state that a run starts from."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.eb.vectors import invert, multiply
from cutfem_vp.errors import InputError
from cutfem_vp.formula import evaluate
from cutfem_vp.parallel import together
from cutfem_vp.results.result import Result


def state_at_rest(operators: Operators) -> State:
    state = State.zeros(operators.grid.cells)
    state.density[:] = operators.grid.case.fluid.density
    operators.nodal.impose_open_pressures(state.pressure)
    return state


def set_initial_fields(operators: Operators, state: State, start: Result | None) -> None:
    """Fill the state from the case's [initial] table or another result, and project it."""
    grid, initial = operators.grid, operators.grid.case.initial
    with together(grid.comm):
        for cells in grid.fluid_chunks():
            if initial.velocity is not None:
                state.velocity[:, cells] = evaluate(initial.velocity, grid.centers(cells)).T
            if initial.density is not None:
                state.density[cells] = evaluate(initial.density, grid.fluid_centroids(cells))
        # The centre of a cut cell may lie in the solid, where a formula need not hold.
        cut = state.velocity[:, grid.walls.cells]
        state.velocity[:, grid.walls.cells] = np.where(np.isfinite(cut), cut, grid.walls.velocity.T)
        if not np.isfinite(state.velocity).all():
            raise InputError("initial.velocity", "is not finite everywhere; correct the formula")
        if initial.density is not None and not np.all(
            (state.density > 0) & (state.density < np.inf)
        ):
            raise InputError("initial.density", "is not positive everywhere; correct the formula")
    if start is not None:
        _take_from(operators, state, start)
    use_density(operators, state)
    if start is None:
        force = operators.scratch
        force[:] = 0.0
        operators.forcing.add_to(force, state.density)
        operators.projection.balance(state.pressure, force)
    project(operators, state)


def project(operators: Operators, state: State) -> None:
    """The initial projection, which fits the velocity to the boundaries' present motion."""
    operators.projection.make_solenoidal(state.velocity, operators.scratch)
    multiply(state.velocity, state.velocity, operators.grid.fluid)


def use_density(operators: Operators, state: State) -> None:
    operators.boundaries.fill_density(state.density)
    if operators.grid.case.time is not None:
        operators.projection.use_density(state.density)


def _take_from(operators: Operators, state: State, start: Result) -> None:
    grid, nodal = operators.grid, operators.nodal
    pressure, known = grid.cells.zeros(2)
    chunks = grid.fluid_chunks()
    chunks += [np.zeros(0, int)] * (int(grid.cells.greatest(len(chunks))) - len(chunks))
    for cells in chunks:
        points = grid.fluid_centroids(cells)
        sample = start.flow.sample(points)
        shift = grid.centers(cells) - points
        velocity = sample.velocity + np.einsum("pij,pj->pi", sample.gradient, shift)
        state.velocity[:, cells] = np.nan_to_num(velocity).T
        pressure[cells], known[cells] = np.nan_to_num(sample.pressure), np.isfinite(sample.pressure)
        if operators.density_varies and hasattr(start.flow, "density"):
            density = start.flow.density(points)
            state.density[cells] = np.where(density > 0, density, state.density[cells])

    def on_nodes(values: Array) -> Array:
        out = grid.cells.zeros()
        grid.cells.exchange(values)
        nodal.lump(out, values)
        return out

    weights = on_nodes(known)
    invert(weights, weights)
    multiply(state.pressure, on_nodes(pressure), weights)
    nodal.impose_open_pressures(state.pressure)
