"""The laws of Casson, Cross, and Carreau and Yasuda in every solver, against exact channel flow."""

import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import cutfem_vp as vp
from cutfem_vp.cases.storage import pack, unpack

PLATEAUS = {"zero_shear_viscosity": 2, "infinite_shear_viscosity": 0.1, "time_constant": 3}
LAWS = {
    "casson": (
        {"viscosity": 1, "yield_stress": 0.2, "regularization": 1e-4},
        lambda rate: (0.2**0.5 + rate**0.5) ** 2,
    ),
    "cross": (
        PLATEAUS | {"thinning_index": 0.6},
        lambda rate: rate * (0.1 + 1.9 / (1 + (3 * rate) ** 0.6)),
    ),
    "carreau-yasuda": (
        PLATEAUS | {"flow_index": 0.4},
        lambda rate: rate * (0.1 + 1.9 * (1 + (3 * rate) ** 2) ** -0.3),
    ),
}


def channel(model, **more):
    """Between walls at -1 and 1 under a unit gradient, so that the stress is |y|."""
    fluid = {"model": model, "body_force": (1, 0)} | LAWS[model][0] | more
    return vp.Case(domain={"lower": (0, -1), "upper": (0.5, 1), "periodic": "x"}, fluid=fluid)


def flow_rate(model):
    """Twice the integral of rate x y over y, by parts."""
    stress = LAWS[model][1]
    wall = brentq(lambda rate: stress(rate) - 1, 0, 100)
    return quad(lambda rate: 1 - stress(rate) ** 2, 0, wall)[0]


@pytest.mark.parametrize("solver", ["steady", "projection", "dolfinx"])
@pytest.mark.parametrize("model", LAWS)
def test_the_flow_rate_of_a_channel(model, solver):
    case = channel(model, density=0.1)
    assert vp.solve(case, solver, n=64).flow_rate == pytest.approx(flow_rate(model), rel=5e-3)
    assert unpack(*pack(case)) == case


def test_cassons_exact_law():
    result = vp.solve(channel("casson", regularization=0), n=64)
    assert result.flow_rate == pytest.approx(flow_rate("casson"), rel=2e-3)
