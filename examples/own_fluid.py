"""Casson's model for blood and chocolate, added in a few lines and run in a channel."""

import cutfem_vp as vp
from cutfem_vp.rheology import saturation, sqrt


class Casson(vp.Fluid):
    """sqrt(stress) = sqrt(yield stress) + sqrt(viscosity x rate), regularized as in the paper."""

    model = "casson"

    viscosity: float
    yield_stress: float
    regularization: float = 1e-4

    def apparent_viscosity(self, rate):
        # saturation(x) is (1 - exp(-x)) / x, and accurate down to x = 0.
        plastic = self.yield_stress * saturation(rate / self.regularization) / self.regularization
        return (sqrt(plastic) + self.viscosity**0.5) ** 2

    def reference_viscosity(self, rate):
        return self.viscosity


PLUG = 0.2  # its half-width, between walls at -1 and 1 under a unit pressure gradient
channel = vp.Case(
    domain=vp.Domain(lower=(0, -1), upper=(0.5, 1), periodic=("x",)),
    fluid=Casson(viscosity=1, yield_stress=PLUG, body_force=(1, 0)),
)
result = vp.solve(channel, n=32)

exact = 2 / 3 - 8 / 5 * PLUG**0.5 + PLUG - PLUG**3 / 15
print(f"Flow rate {result.flow_rate:.5f}; the ideal Casson fluid's is {exact:.5f}.")
assert abs(result.flow_rate / exact - 1) < 0.005
