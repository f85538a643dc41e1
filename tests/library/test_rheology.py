from decimal import Decimal, getcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cutfem_vp as vp
from cutfem_vp.rheology import if_less, log, saturation, sqrt, tanh
from cutfem_vp.rheology.fluid import MODELS
from cutfem_vp.rheology.recorded import RecordedFluid

getcontext().prec = 120
RATES = np.array([1e-14, 1e-9, 1e-6, 0.99e-5, 1.01e-5, 1e-4, 1e-3, 0.03, 1, 1e4])
POWER = {"consistency": 2, "flow_index": 0.4, "rate_floor": 1e-7}
PLATEAUS = {"zero_shear_viscosity": 5, "infinite_shear_viscosity": 1}
PLATEAUS |= {"time_constant": 3, "rate_floor": 1e-7}


class Cross(vp.Fluid):
    """A user's model, with every function and branch that a law may use."""

    model = "cross-for-tests"
    time: float

    def apparent_viscosity(self, rate):
        x = self.time * rate
        bends = tanh(x) + log(2 + x) + sqrt(1 + x) + np.exp(-x) + np.maximum(x, 2.5) + 2 ** (-x)
        return bends / (1 + x**2) + if_less(x, 5, 1, 5 / x) + saturation(x)


def power(rate):
    return 2 * (rate**2 + Decimal("1e-14")) ** Decimal("-0.3")


def reduced(rate):
    return 3 * (rate**2 + Decimal("1e-14")).sqrt()


def switch(rate, width="1e-3"):
    return (1 - (-rate / Decimal(width)).exp()) / rate


# Table I of Sverdrup, Almgren and Nikiforakis (2019), in 120 digits.
TABLE = {
    "newtonian": (vp.Newtonian(viscosity=3), lambda rate: Decimal(3)),
    "power-law": (vp.PowerLaw(**POWER), power),
    "bingham": (
        vp.Bingham(viscosity=3, yield_stress=50, regularization=1e-3),
        lambda rate: 3 + 50 * switch(rate),
    ),
    "herschel-bulkley": (
        vp.HerschelBulkley(**POWER, yield_stress=50, regularization=1e-3),
        lambda rate: power(rate) + 50 * switch(rate),
    ),
    "souza-mendes-dutra": (
        vp.SouzaMendesDutra(**POWER, yield_stress=50, zero_shear_viscosity=1e4),
        lambda rate: power(rate) + 50 * switch(rate, "5e-3"),
    ),
    "whole-stress": (
        vp.HerschelBulkley(
            **POWER, yield_stress=50, regularization=1e-3, regularized="whole stress"
        ),
        lambda rate: (power(rate) * rate + 50) * switch(rate),
    ),
    # The laws of Casson, of Cross, and of Carreau and Yasuda.
    "casson": (
        vp.Casson(viscosity=4, yield_stress=50, regularization=1e-3),
        lambda rate: (2 + (50 * switch(rate)).sqrt()) ** 2,
    ),
    "casson, no yield stress": (
        vp.Casson(viscosity=4, yield_stress=0, regularization=1e-3),
        lambda rate: Decimal(4),
    ),
    "cross": (
        vp.Cross(**PLATEAUS, thinning_index=0.6),
        lambda rate: 1 + 4 / (1 + reduced(rate) ** Decimal("0.6")),
    ),
    "carreau-yasuda": (
        vp.CarreauYasuda(**PLATEAUS, flow_index=0.4, transition_index=0.5),
        lambda rate: 1 + 4 * (1 + reduced(rate).sqrt()) ** Decimal("-1.2"),
    ),
}
FLUIDS = {name: fluid for name, (fluid, _) in TABLE.items()} | {"user": Cross(time=2)}


@pytest.mark.parametrize("name", TABLE)
def test_laws_and_derivatives_down_to_rest(name):
    fluid, exact = TABLE[name]
    rates, step = [Decimal("1e-30"), *map(Decimal, RATES)], Decimal("1e-45")
    viscosity, slope = fluid.with_defaults(1.0).law()([0, *RATES])
    assert_allclose(viscosity, [float(exact(rate)) for rate in rates], rtol=1e-13)
    slopes = [float((exact(rate + step) - exact(rate)) / step) for rate in rates]
    assert_allclose(slope, slopes, rtol=1e-10, atol=1e-11 * float(exact(rates[0])))
    assert_allclose(fluid.apparent_viscosity(RATES), viscosity[1:], rtol=1e-14)


def test_a_users_law_is_differentiated():
    fluid, rates = FLUIDS["user"], np.array([1e-3, 0.3, 2, 7])
    rise = fluid.apparent_viscosity(rates + 1e-6) - fluid.apparent_viscosity(rates - 1e-6)
    assert_allclose(fluid.law()(rates)[1], rise / 2e-6, rtol=1e-6)


def test_softening_shifts_the_rate():
    fluid = FLUIDS["bingham"]
    assert_allclose(fluid.law(0.4)(0.3)[0], fluid.apparent_viscosity(0.5))
    assert_allclose(fluid.law(0.4)(0.3)[1], 0.6 * fluid.law()(0.5)[1])
    assert np.isfinite(fluid.law(0.0)(0.0)).all()
    assert fluid.law(0.4).source == fluid.replace(yield_stress=1).law(0.0).source


@pytest.mark.parametrize("name", FLUIDS)
def test_ufl_and_the_stored_form_agree_with_numpy(name):
    import ufl

    law = FLUIDS[name].law()
    functions = {key: getattr(ufl, key) for key in ("exp", "sqrt", "tanh")} | {
        "log": ufl.ln,
        "if_less": lambda a, b, then, otherwise: ufl.conditional(ufl.lt(a, b), then, otherwise),
    }
    for rate in 1e-6, 0.03, 4.0:
        values = law.apply(ufl.variable(ufl.as_ufl(rate)), functions, law.constants)
        assert_allclose([ufl.as_ufl(value)(()) for value in values], law(rate), rtol=1e-10)
    assert_allclose(RecordedFluid.of(FLUIDS[name], 1.0).law()(RATES), law(RATES), rtol=1e-14)


@pytest.mark.parametrize("name", ["herschel-bulkley", "user"])
def test_compiled_laws_agree_with_numpy(name):
    from cutfem_vp.eb.simd.kernels import fill_viscosity

    law, rates = FLUIDS[name].law(), np.array([0, *RATES])
    compiled = np.empty((2, len(rates)))
    fill_viscosity(law, rates, *compiled)
    assert_allclose(compiled, law(rates), rtol=1e-9)


def test_a_users_model_is_named_in_case_files():
    case = vp.cases.load("cylinder", {"fluid": {"model": "Cross for tests", "time": 2}})
    assert case.fluid == Cross(time=2)


def test_a_users_model_may_take_the_name_of_a_built_in_one(monkeypatch):
    monkeypatch.setitem(MODELS, "casson", vp.Casson)

    class Own(vp.Newtonian):
        model = "casson"

    case = vp.cases.load("cylinder", {"fluid": {"model": "casson", "viscosity": 2}})
    assert type(case.fluid) is Own


def test_plateaus_between_which_the_stress_would_fall_are_refused():
    blood = {"zero_shear_viscosity": "56 cP", "time_constant": "1 s", "thinning_index": 1.25}
    assert vp.Cross(**blood, infinite_shear_viscosity="3.5 cP").infinite_shear_viscosity == 0.0035
    with pytest.raises(vp.InputError, match=r"^thinning_index: makes the stress fall"):
        vp.Cross(**blood)
    with pytest.raises(vp.InputError, match=r"^infinite_shear_viscosity: .* negative"):
        vp.CarreauYasuda(**PLATEAUS | {"infinite_shear_viscosity": 6}, flow_index=1.1)


def test_an_unnamed_subclass_never_passes_for_its_parent():
    class Thicker(vp.Bingham):
        def apparent_viscosity(self, rate):
            return 2 * super().apparent_viscosity(rate)

    case = vp.cases.cylinder().replace(fluid=Thicker(viscosity=1, yield_stress=1))
    assert type(vp.cases.load(case, {"fluid.yield_stress": 2}).fluid) is Thicker
    assert type(vp.cases.load("cylinder").fluid) is vp.Bingham


@pytest.mark.parametrize(
    ("viscosity", "message"),
    [
        (lambda rate: 1 + 1 / rate, "inf at strain rate 0"),
        (lambda rate: 2 - rate, "finite and positive"),
        (lambda rate: 2 + np.sin(rate), "sin cannot be differentiated"),
        (lambda rate: 1 if rate < 1 else 2, "write it with"),
    ],
)
def test_unusable_laws_are_refused(viscosity, message):
    class Unusable(vp.Fluid):
        def apparent_viscosity(self, rate):
            return viscosity(rate)

    with pytest.raises(vp.InputError, match=f"^fluid.*{message}"):
        vp.cases.cylinder().replace(fluid=Unusable())
