"""How often the 95% intervals of `fit` hold the true parameters."""

import numpy as np

import cutfem_vp as vp
from cutfem_vp.results.tables import Table

FLUIDS = {
    "newtonian": {"viscosity": 0.8},
    "power-law": {"consistency": 4.0, "flow_index": 0.6},
    "bingham": {"yield_stress": 10.0, "viscosity": 0.5},
    "herschel-bulkley": {"yield_stress": 10.0, "consistency": 4.0, "flow_index": 0.45},
    "souza-mendes-dutra": {
        "yield_stress": 10.0,
        "consistency": 4.0,
        "flow_index": 0.45,
        "zero_shear_viscosity": 200.0,
    },
    "casson": {"yield_stress": 10.0, "viscosity": 0.5},
    "cross": {"zero_shear_viscosity": 5.0, "time_constant": 0.5, "thinning_index": 0.6},
    "carreau-yasuda": {
        "zero_shear_viscosity": 5.0,
        "time_constant": 2.0,
        "flow_index": 0.4,
        "transition_index": 2.0,
    },
}


def stress(model, rate):
    """The laws, written apart from the package's."""
    fluid = FLUIDS[model]
    if model == "casson":
        return (fluid["yield_stress"] ** 0.5 + (fluid["viscosity"] * rate) ** 0.5) ** 2
    if model == "cross":
        viscosity, time, m = fluid.values()
        return viscosity * rate / (1 + (time * rate) ** m)
    if model == "carreau-yasuda":
        viscosity, time, n, a = fluid.values()
        return viscosity * rate * (1 + (time * rate) ** a) ** ((n - 1) / a)
    plastic = fluid.get("yield_stress", 0.0)
    if "zero_shear_viscosity" in fluid:
        plastic = plastic * (1 - np.exp(-fluid["zero_shear_viscosity"] * rate / plastic))
    factor = fluid.get("consistency") or fluid["viscosity"]
    return plastic + factor * rate ** fluid.get("flow_index", 1.0)


def coverage(model, rates, noise, curves):
    """The share of seeded curves whose interval holds each parameter."""
    random, true = np.random.default_rng(1), FLUIDS[model]
    held = dict.fromkeys(true, 0)
    for _ in range(curves):
        scatter = 1 + noise * random.standard_normal(len(rates))
        data = {"rate": rates, "stress": stress(model, rates) * scatter}
        intervals = vp.fit(data, model).intervals
        for name, value in true.items():
            held[name] += intervals[name][0] <= value <= intervals[name][1]
    return {name: count / curves for name, count in held.items()}


def main(_words):
    curves, rows = [(8, 0.01), (25, 0.02), (50, 0.05)], []
    for model in FLUIDS:
        rows.append([model])
        for points, noise in curves:
            shares = coverage(model, np.geomspace(0.01, 300, points), noise, 500)
            ends = (f"{end(shares.values()):.1%}" for end in (min, max))
            rows[-1].append(" to ".join(dict.fromkeys(ends)))
    header = [f"{points} points, {noise:.0%} noise" for points, noise in curves]
    print(Table(rows, ["Model", *header]).markdown())
