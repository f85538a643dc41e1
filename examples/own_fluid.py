"""Robertson and Stiff's model for drilling muds, added in a few lines and run in a channel."""

import cutfem_vp as vp
from cutfem_vp.rheology import saturation


class RobertsonStiff(vp.Fluid):
    """Stress = consistency x (rate + shift)^flow_index, regularized as in the paper."""

    model = "robertson-stiff"

    consistency: float
    flow_index: float
    yield_stress: float
    regularization: float = 1e-4

    def apparent_viscosity(self, rate):
        shift = (self.yield_stress / self.consistency) ** (1 / self.flow_index)
        stress = self.consistency * (rate + shift) ** self.flow_index
        # saturation(x) is (1 - exp(-x)) / x, and accurate down to x = 0.
        return stress * saturation(rate / self.regularization) / self.regularization


PLUG = 0.2  # its half-width, between walls at -1 and 1 under a unit pressure gradient
channel = vp.Case(
    domain=vp.Domain(lower=(0, -1), upper=(0.5, 1), periodic=("x",)),
    fluid=RobertsonStiff(consistency=1, flow_index=0.5, yield_stress=PLUG, body_force=(1, 0)),
)
result = vp.solve(channel, n=32)

exact = (1 - PLUG**2) ** 2 / 2  # the rate is y^2 - PLUG^2 outside the plug
print(f"Flow rate {result.flow_rate:.5f}; the ideal fluid's is {exact:.5f}.")
assert abs(result.flow_rate / exact - 1) < 0.005
