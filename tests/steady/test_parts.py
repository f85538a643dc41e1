"""The steady solver's building blocks, each against an independent answer."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import cutfem_vp as vp
from cutfem_vp.arrays import lattice
from cutfem_vp.eb.steady import operators
from cutfem_vp.eb.steady.equations import Equations, Unknowns
from cutfem_vp.eb.steady.planning import plan_space
from cutfem_vp.eb.steady.problem import Problem
from cutfem_vp.eb.steady.quadrature import cut_rule
from cutfem_vp.eb.steady.splines import Splines
from cutfem_vp.parallel import world
from tests.steady.helpers import disc, in_box

EDGES = np.array([0, 0.3, 0.5, 1.2, 1.3, 2.0, 2.4])


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("derivative", [0, 1])
def test_splines_are_scipys(periodic, derivative):
    splines, x = Splines.on(EDGES, periodic), np.linspace(0, 2.4, 50)
    expected = BSpline(splines.knots, np.eye(8), 2)(x, derivative)
    assert splines.collocation(x, derivative).toarray() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("periodic", [False, True])
def test_prolongation_keeps_the_function(periodic):
    fine, coarse = Splines.on(EDGES, periodic), Splines.on(EDGES[[0, 2, 3, 5, 6]], periodic)
    x = np.linspace(0, 2.4, 50)
    refined = fine.collocation(x) @ coarse.prolongation(fine)
    assert refined.toarray() == pytest.approx(coarse.collocation(x).toarray(), abs=1e-12)


def solid_moments(shape, cells, subdivisions):
    """The volume and the polar moment about the origin, by quadrature over (-1, 1)^d."""
    lower = lattice(*[np.linspace(-1, 1, cells + 1)[:-1]] * shape.dimension)
    widths = np.full_like(lower, 2 / cells)
    rule = cut_rule(lambda points: -shape.distance(points), lower, widths, subdivisions)
    assert (rule.weights > 0).all()
    return rule.weights.sum(), rule.weights @ np.sum(rule.points**2, axis=1)


@given(st.tuples(*[st.sampled_from([0, 1e-14, -1e-9, 0.0625]) | st.floats(-0.2, 0.2)] * 3))
def test_quadrature_of_a_ball(center):
    volume, moment = solid_moments(vp.Sphere(center=center, radius=0.5), 16, 1)
    assert volume == pytest.approx(np.pi / 6, rel=2e-5)
    assert moment == pytest.approx(np.pi / 6 * (0.15 + np.dot(center, center)), rel=5e-5)


@given(st.sampled_from([0, 45, 90, 1e-9]) | st.floats(0, 90), st.sampled_from([0, 1e-14, 0.04]))
def test_quadrature_of_a_square(angle, shift):
    square = vp.Box(lower=(-0.5, -0.5), upper=(0.5, 0.5), rotate=angle, translate=(shift, 0))
    smallest_box = (2 / 16 / 2**3) ** 2  # only those at the corners are not exact
    assert solid_moments(square, 16, 3) == pytest.approx(
        (1, 1 / 6 + shift**2), abs=smallest_box / 2
    )


class Carreau(vp.Fluid):
    model = "carreau-for-the-tangent"

    def apparent_viscosity(self, rate):
        return 0.1 + (1 + 4 * rate * rate) ** -0.3


FLUIDS = [
    vp.Newtonian(viscosity=2, density=30),
    vp.PowerLaw(consistency=1, flow_index=0.4),
    vp.PowerLaw(consistency=1, flow_index=1.7),
    vp.Bingham(viscosity=1, yield_stress=20, regularization=0.3, density=5),
    vp.HerschelBulkley(consistency=1, flow_index=0.6, yield_stress=5, regularization=0.1),
    vp.SouzaMendesDutra(consistency=1, flow_index=0.6, yield_stress=5, zero_shear_viscosity=40),
    Carreau(),
]
FLAT = [in_box(disc(), disc((0.55, 1.5), force=(0, -9)), fluid=fluid) for fluid in FLUIDS]
SOLID = vp.cases.sphere(bingham=20, reynolds=5, regularization=0.3)


@pytest.mark.parametrize("case", [*FLAT, SOLID], ids=lambda case: case.fluid.model)
def test_the_tangent_is_the_derivative_of_the_residual(case):
    problem, single = Problem(case, 0.2), np.dtype(np.float32)
    equations = Equations(problem, plan_space(problem, 0.2, True, single, world()), single)
    random = np.random.default_rng(1)

    def noise():
        field = equations.space.zeros()
        field[:] = equations.free * random.normal(size=field.shape)
        pressure = equations.active * random.normal(size=equations.active.shape)
        free = equations.motions.free
        return Unknowns(field, pressure, (free @ random.normal(size=free.shape[1])).reshape(-1, 6))

    base, change = noise(), noise()

    def residual(step):
        parts = zip(vars(base).values(), vars(change).values(), strict=True)
        state = Unknowns(*(a + step * b for a, b in parts))
        state.motions += equations.motions.given
        equations.faces.hold(state.field, state.motions)
        return equations.residual(state, problem.law(0.0), problem.density).vector

    ahead, behind = residual(1e-6), residual(-1e-6)
    residual(0)
    residual(0)  # the stress catches up with the strain rate, which makes the tangent exact
    equations.momentum.update_matrices()
    image = equations.jacobian(replace(change, field=change.field.astype(single)))
    image.field *= equations.free
    for name in ("field", "pressure", *["motions"] * bool(equations.motions.free.size)):
        slope = (getattr(ahead, name) - getattr(behind, name)) / 2e-6
        found = getattr(image, name)
        if name == "motions":
            slope, found = (each.ravel() @ equations.motions.free for each in (slope, found))
        assert np.linalg.norm(found - slope) < 1e-5 * np.linalg.norm(slope), name


def test_cached_kernels_depend_on_the_files_of_their_helpers():
    stamp = dict(operators._apply._cache._cache_file._source_stamp)
    assert {"cutfem_vp.eb.steady.tangent", "cutfem_vp.eb.simd.lanes"} <= set(stamp)
