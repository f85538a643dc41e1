"""Every term of the equations, whichever there are: its tangent, and the transpose of that."""

from dataclasses import replace

import numpy as np
import pytest

import cutfem_vp as vp
from cutfem_vp.cases.frames import FramedCase
from cutfem_vp.cases.motion import RigidMotion
from cutfem_vp.eb.steady.forms.term import Stage, Term
from cutfem_vp.eb.steady.forms.varying import FalseInertia, Varying
from cutfem_vp.eb.steady.forms.vectors import Unknowns
from cutfem_vp.timeline.steps import Level, Step
from tests.steady.helpers import disc, discretized, in_box, tube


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
ROUND = vp.Case(
    domain={"lower": (-1, -1, -1), "upper": (1, 1, 1)},
    fluid=FLUIDS[3],
    bodies=[tube(), disc((0, 0, 0), 0.4, force=(0, 0, 3), torque=(0, 0, 1))],
)
FED = in_box(
    disc(slip={"friction": 2}, force=(0, 1)),
    fluid=FLUIDS[3],
    boundaries={
        "x_lower": {"type": "wall", "slip": {"friction": 1, "yield_stress": 0.1}},
        "y_lower": {"type": "flow-rate", "value": 2},
        "y_upper": "outflow",
    },
)
PERIODIC = vp.Case(
    domain={"lower": (0, 0), "upper": (4, 6), "periodic": "y"},
    fluid=FLUIDS[0].replace(flow_rate=(0, 3)),
    bodies=[disc(force=(1, 0))],
)
MIXER = in_box(
    disc(radius=1.9, fluid_inside=True),
    disc((2.5, 3), angular_velocity=1),
    fluid=FLUIDS[0],
    boundaries={},
)
TURNING = FramedCase.of(MIXER, RigidMotion(np.array([2.0, 3]), np.zeros(2), np.array([0, 0, 1.0])))
TEE = vp.Case(
    fluid=FLUIDS[3],
    bodies=[vp.Body(shape=vp.Box(lower=(-2, -1), upper=(2, 1), rotate=30), fluid_inside=True)],
    ports=[
        {"at": (-(3**0.5), -1), "type": "velocity", "value": (1, "x")},
        {"at": (-0.5, 3**0.5 / 2), "type": "flow-rate", "value": 1},
        {"at": (3**0.5, 1), "type": "outflow", "pressure": 3},
    ],
)
STEPPED = FLAT[3].replace(initial={"velocity": ("y", "x^2")})
LEVELS = tuple(Level(time, None, np.zeros((2, 6)), np.zeros((2, 6))) for time in (0.1, 0.0))
STEP = Step(
    0.3,
    STEPPED,
    LEVELS,
    origins=lambda points, level: points * (1 + level.time / 9),
    masses=np.tile(np.eye(6) + 0.1, (2, 1, 1)),
    momenta=np.ones((2, 6)),
)
CASES = [*FLAT, SOLID, ROUND, FED, PERIODIC, TURNING, TEE, STEPPED]


def flat(sums):
    return np.concatenate([np.ravel(part) for part in vars(sums).values()])


@pytest.fixture(scope="module", params=CASES, ids=lambda case: case.fluid.model)
def setting(request):
    """Equations that have lagged on a random state, that state, and two random changes."""
    step, random = STEP if request.param is STEPPED else None, np.random.default_rng(1)
    equations = discretized(request.param, 0.2, 2, np.float64, step)
    jacobian, free = equations.jacobian, equations.motions.free

    def noise():
        field, pressure = (
            m * random.normal(size=m.shape) for m in (jacobian.free, jacobian.active)
        )
        motions = (free @ random.normal(size=free.shape[1])).reshape(-1, 6)
        return Unknowns(field, pressure, motions, random.normal(size=len(equations.drives)))

    state, stage = equations.at_rest(), Stage(0.0, equations.problem.reynolds, predicts=True)
    state += noise()
    equations.linearize(equations.complete(state), stage)
    return equations, stage, state, jacobian.complete(noise()), jacobian.complete(noise())


def alone(equations, term, state, stage):
    """The residual of one term, and the Jacobian that has nothing else in it."""
    momentum = equations.momentum
    momentum.tangent.viscous[:], momentum.tangent.transport[:] = 0, 0
    for predicts in False, True, True:  # the stress catches up, which makes the tangent exact
        term.add_residual(
            state, replace(stage, predicts=predicts), sums := equations.jacobian.no_sums()
        )
    return flat(sums), replace(equations.jacobian, terms=[term])


def times(jacobian, change, transposed=False):
    jacobian.momentum.operator.cut_matrix.fill(jacobian.momentum.cell_matrices())
    return jacobian(change, transposed)


def test_a_tangent_is_the_derivative_of_its_residual(setting):
    equations, stage, state, change, _ = setting
    for term in equations.terms:
        ends = [1.0 * state, 1.0 * state]
        ends[0] += 1e-6 * change
        ends[1] += -1e-6 * change
        (ahead, _), (behind, _) = (alone(equations, term, end, stage) for end in ends)
        image, slope = (
            times(alone(equations, term, state, stage)[1], change),
            (ahead - behind) / 2e-6,
        )
        if not equations.motions.free.size:  # then the operator leaves the bodies' rows out
            rows = image.field.size + np.arange(image.rigid.size)
            image.rigid[:], slope[rows] = 0, 0
        assert np.linalg.norm(flat(image) - slope) <= 1e-5 * np.linalg.norm(slope), type(term)


def test_a_transpose_is_that_of_its_tangent(setting):
    equations, stage, state, change, dual = setting
    for term in equations.terms:
        jacobian = alone(equations, term, state, stage)[1]
        forward = jacobian.work(times(jacobian, change), dual)
        backward = jacobian.work(times(jacobian, dual, transposed=True), change)
        assert backward == pytest.approx(forward, rel=1e-9), type(term)


def test_these_cases_have_every_kind_of_term():
    every = discretized(FED, 0.3), discretized(TURNING, 0.3), discretized(STEPPED, 0.3, step=STEP)
    met = {type(term) for equations in every for term in equations.terms}
    assert met == set(Term.__subclasses__()) - {Varying, FalseInertia}  # tested with the fields
