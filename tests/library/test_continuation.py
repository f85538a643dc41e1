"""The stages on the way to the true problem."""

from pytest import approx

import cutfem_vp as vp
from cutfem_vp.drivers.continuation import WARM, Continuation

FLUID = vp.Bingham(viscosity=1, yield_stress=100, regularization=2e-3)


def test_the_law_sharpens_and_inertia_grows_while_the_residual_keeps_up():
    stages, seen = Continuation(FLUID, rate=2.0, reynolds=300), []
    assert stages.stage == "Newtonian start"
    while stages.advance(0.1):
        assert not stages.advance(0.9)
        seen += [stages.softening, stages.reynolds]
    assert seen == approx([0.1, 0, 0.025, 0, 0.00625, 25, 0.0015625, 50, 0, 100, 0, 200, 0, 300])
    assert stages.is_finished


def test_a_newtonian_fluid_needs_no_softening():
    assert Continuation(vp.Newtonian(viscosity=1), 1.0, WARM, reynolds=100).is_finished
    assert not Continuation(FLUID, 1.0, WARM).is_finished
