"""The values that the solvers are held to, as plain data with their sources.

Diameter D = 1, speed U = 1, viscosity = 1, creeping flow and regularization 1e-3, unless stated.
Bi = yield stress x D / (viscosity x U). "The paper" is Sverdrup, Almgren and Nikiforakis (2019),
"An embedded boundary approach for efficient simulations of viscoplastic fluids in three
dimensions".
"""

# Converged body-fitted values: DOLFINx 0.11, curved Taylor-Hood triangles on one quadrant, force
# from the weak residual. The two finest meshes (up to 236,000 unknowns) agree to 1e-4 or better.
# `python -m benchmarks.references` computes them again.

CYLINDER_DRAG = {0: 21.97664, 1: 38.1928, 10: 164.371, 100: 1304.14, 340.7: 4253.6, 1000: 12238.5}
"""C_D = force per length / (viscosity x U) by Bi, in a 4 x 6 box with velocity U on all sides."""

CYLINDER_DRAG_SHARP = {10: 164.385, 340.7: 4253.8}
"""The same with regularization 1e-6."""

CYLINDER_DRAG_LONG_BOX = 21.9636
"""Newtonian, in a 4 x 20 box."""

SPHERE_DRAG = {
    8.047: 15.248,
    14.91: 24.851,
    27.36: 41.460,
    59.59: 82.802,
    197.5: 253.39,
    340.7: 427.51,
    544.6: 673.57,
}
"""C_S = force / (3 pi viscosity U D) by Bi, in a tube of diameter 4 and length 6.

The envelope is clear of the walls, so these hold in the 4 x 4 x 6 box too (to 0.1% at Bi 8).
"""

SPHERE_DRAG_BY_REGULARIZATION = {1e-1: 418.6, 1e-2: 427.13, 1e-3: 427.51, 1e-6: 427.54}
"""At Bi 340.7."""

SPHERE_DRAG_WIDE_TUBE = {0.747: 3.446, 2.299: 6.380, 8.047: 15.233}
"""By Bi, in a tube of diameter 16 and length 16."""

SQUARE_DRAG = {0: 17.192, 50: 806.45}
"""C_D by Bi of a square of side 1, face on, in a 6 x 6 box."""

# The cases of `benchmarks/references/equipment.py`, from `dolfinx` on two or three meshes.

THROAT_PRESSURE_DROP = 361_395
NOZZLE_PRESSURE_DROP = 71_200
ANNULUS_FLOW_RATE = 0.020044
TURNING_ANNULUS = {"flow_rate": 0.01980, "torque": 0.307}
"""At 900 Pa/m and 120 rpm. The torque is per metre, and good to 1%."""
PACK_FLOW_RATE = 6.042e-5
"""As given with the job; `benchmarks.references` does not recompute it."""

# Onset, slip and frames: cases of the same file, from `dolfinx`, with its error estimates.
# `python -m benchmarks.references --only onset slip paddle` computes them again.

PACK_LOAD_FACTOR = 0.32034
"""To 0.15%, on 143,000 cells."""

GRAIN_LOAD_FACTOR = 0.9195
"""Extrapolated, to about 0.25%, from 0.9462, 0.9320, 0.9261 and 0.9232 on 1,900 to 31,000 cells."""

SLIPPING_DRAG = {"sphere": 145.79, "part": 143.94}
"""The force against the motion, to 0.03% and to 0.11%."""

PADDLE_TORQUE = {"2D": 0.52318, "creeping": 0.026579, "3D": 0.02722}
"""Its size, to 0.05%, 0.16% and about 0.2%. "creeping" is the 3D paddle with a density of zero.

The last is extrapolated: the creeping torque tends to 0.02656, and inertia multiplies it by 1.0273,
1.0261 and 1.0253 on meshes of 9,000, 21,000 and 49,000 cells, which tends to 1.0248.
"""

# Published values, taken from public transcriptions and abstracts, not the journals' own tables.

FAXEN_CYLINDER_DRAG = 21.9642
"""Faxén's formula for an endless channel of width 4."""

CYLINDER_PLASTIC_LIMIT = 11.94
"""The limit of C_D / Bi: Randolph and Houlsby 1984."""

SPHERE_CRITICAL_YIELD_NUMBER = 0.143
"""The limit of Bi / (6 C_S): Beris et al. 1985."""

SPHERE_PLASTIC_LIMIT = 11.08
"""Force / (yield stress x D^2), extrapolated from adapted grids: a yield number of 0.142."""

SMOOTH_CYLINDER_LIMIT = (9.14, 9.20)
"""Bounds on force / (yield stress x D) with free slip: Randolph and Houlsby 1984."""

DUCT_ONSET = {"pipe": 2.0, "square duct": 1.886227, "eccentric annulus": 1 / 0.27941}
"""Gradient / yield stress at which the ducts of `references/ducts.py` start, from Cheeger sets.

The square's is (2 + sqrt(pi)) / side: Mosolov and Myasnikov.
"""

SQUARE_DUCT_SPEED = 0.169865
"""The greatest, at gradient 2 and yield stress 0.5, with no regularization: the Rheolef manual."""

SQUARE_DUCT_SLIP = (0.382, 0.674)
"""The wall yield stresses up to which it slips everywhere, and from which it sticks everywhere.

Newtonian, at gradient 1 and friction 1: Roquet and Saramito 2004.
"""

DFG_2D_1 = {"drag": 5.579535, "lift": 0.0106189, "pressure_drop": 0.117520}
"""Schäfer and Turek 1996, with later refinements.

Channel 2.2 x 0.41, cylinder of diameter 0.1 at (0.2, 0.2), viscosity 0.001, parabolic inflow with
peak 0.3. The pressure drop is from the front of the cylinder to its back.
"""

DFG_2D_3 = {"drag": 2.950922, "drag_time": 3.93625, "lift": 0.47795, "lift_time": 5.693125}
"""The largest coefficients and their times, with peak 1.5 sin(pi t / 8) up to t = 8: John 2004."""

STOPPING_TIMES = {
    ("channel", 1): 0.4527,
    ("channel", 5): 0.1435,
    ("channel", 20): 0.0428,
    ("pipe", 1): 0.2329,
    ("pipe", 5): 0.0766,
    ("pipe", 20): 0.0225,
}
"""Of a developed Bingham flow, in density x H^2 / viscosity, by yield stress x H / (viscosity x
mean speed). H is the half width or the radius. From a solve on a line with the exact law."""

CYLINDER_ARRAY = {0.1: 24.83, 0.3: 102.90, 0.5: 532.55}
"""Force / (viscosity x superficial speed) by solid fraction: Sangani and Acrivos 1982.

A square array. The force is the pressure gradient times the whole cell's volume, solid included.
"""

SPHERE_ARRAY = {0.027: 2.008, 0.125: 4.292, 0.216: 7.442}
"""The same force over Stokes' drag, in a simple cubic array: Zick and Homsy 1982."""

CAVITY_LEAST_VELOCITY = -0.38857
"""The least u on the vertical centre line of the lid-driven cavity at Re 1000: spectral."""

CAVITY_STREAM_FUNCTION = {2: 0.0778, 5: 0.0628, 20: 0.0399, 50: 0.0274}
"""Its greatest size in the creeping cavity, by Bi, to about 1.5%: Vola et al. (2003)."""

# The paper's own results. The two drags below are not converged: report them, never aim at them.

PAPER_CYLINDER_NEWTONIAN_DRAG = 21.8128
PAPER_SPHERE_DRAG = {340.7: 387.36}
"""It lies under the plastic limit, 340.7 / (6 x 0.143) = 397."""

PAPER_CYLINDER_FITS: dict[str, tuple[float, float | None, float | None]] = {
    "Adachi and Yoshioka 1973": (10.28, None, None),
    "Randolph and Houlsby 1984": (11.94, None, None),
    "Mitsoulis 2004": (11.70, None, None),
    "Tokpavi et al. 2008": (11.98, 20.43, 0.68),
    "Sverdrup et al. 2019": (11.90, 26.99, 0.7131),
}
"""(limit, factor, exponent) in C_D / Bi = limit + factor x Bi^-exponent, as the paper lists them.

The critical yield number is 1 / limit.
"""

PAPER_TAYLOR_GREEN_ERRORS = {
    32: (4.46166e-04, 5.68385e-04, 1.27935e-03),
    64: (1.84199e-04, 2.29894e-04, 4.72784e-04),
    128: (5.22399e-05, 6.47553e-05, 1.30564e-04),
    256: (1.35806e-05, 1.67843e-05, 3.36766e-05),
    512: (3.45001e-06, 4.25775e-06, 8.55327e-06),
}
"""(l1, l2, linf) by cells along each axis, at Re 100 and t = 1."""

PAPER_POISEUILLE_ERRORS = {
    0.0: {
        16: (3.90625e-03, 3.90625e-03, 3.90625e-03),
        32: (9.76562e-04, 9.76562e-04, 9.76562e-04),
        64: (2.44141e-04, 2.44141e-04, 2.44141e-04),
        128: (6.10352e-05, 6.10352e-05, 6.10352e-05),
    },
    0.1: {
        16: (4.04730e-03, 4.99433e-03, 1.05153e-02),
        32: (1.23316e-03, 1.68622e-03, 3.84697e-03),
        64: (3.50556e-04, 5.26072e-04, 1.31346e-03),
        128: (9.55737e-05, 1.52279e-04, 4.13231e-04),
        256: (2.51365e-05, 4.14113e-05, 1.18236e-04),
    },
    0.2: {
        16: (1.01767e-02, 1.41656e-02, 2.48922e-02),
        32: (3.33105e-03, 5.01227e-03, 9.44623e-03),
        64: (1.01343e-03, 1.60882e-03, 3.18197e-03),
        128: (2.92420e-04, 4.81282e-04, 1.02699e-03),
        256: (8.06359e-05, 1.35726e-04, 3.12356e-04),
    },
    0.5: {
        16: (1.22026e-01, 1.33983e-01, 1.62906e-01),
        32: (4.19937e-02, 4.80347e-02, 6.16699e-02),
        64: (1.37816e-02, 1.63393e-02, 2.23751e-02),
        128: (4.37547e-03, 5.33561e-03, 7.64020e-03),
        256: (1.34324e-03, 1.67286e-03, 2.54852e-03),
    },
}
"""(l1, l2, linf) by z0, then by cells across the channel, with regularization 0.01."""

PAPER_POISEUILLE_YIELDED_ERRORS = {
    0.1: {
        16: (3.12330e-03, 3.56522e-03, 6.49673e-03),
        32: (8.65153e-04, 1.08467e-03, 3.01665e-03),
        64: (2.59224e-04, 3.84701e-04, 1.31346e-03),
        128: (6.75077e-05, 1.07996e-04, 4.13231e-04),
        256: (1.64990e-05, 2.72558e-05, 1.18236e-04),
    },
    0.2: {
        16: (5.33370e-03, 8.00538e-03, 2.48922e-02),
        32: (2.01746e-03, 3.48294e-03, 9.44623e-03),
        64: (5.56807e-04, 1.05806e-03, 3.18197e-03),
        128: (1.33198e-04, 2.76148e-04, 1.02699e-03),
        256: (3.44482e-05, 7.50889e-05, 3.12356e-04),
    },
    0.5: {
        16: (8.18923e-02, 9.80160e-02, 1.57992e-01),
        32: (2.36587e-02, 3.12257e-02, 6.16699e-02),
        64: (6.44739e-03, 9.38362e-03, 2.23751e-02),
        128: (1.71667e-03, 2.73015e-03, 7.64020e-03),
        256: (4.51648e-04, 7.75982e-04, 2.54852e-03),
    },
}
"""The same over the yielded region alone, |z| > z0."""

SPHERE_CUBE_DRAG = 622.47
"""C_S at Bi 340.7, from `steady` at 64 cells per diameter. `dolfinx` gives 624.3 at 28."""

STOPPING_TIME = 0.2274
"""When the channel of `validation.problems.stopping` comes to rest, from a 1D solve."""
