"""Hold the product to known answers.

    python -m benchmarks.validation [SUITE] [ARGUMENT ...]

paper              the paper's tables and figures, as a report; the default
steady, dolfinx    the solver at its default settings, against the reference values
projection         that solver, against exact solutions and the paper's tables
transient          that solver, against exact values and `dolfinx`, with seeded random runs
fields             carried fields, against published and exact values
plugs              the plugs that `steady` shows at its defaults, against `dolfinx`
estimates          how often the error bars of `steady` hold, on seeded random jobs
fits               how often the intervals of `fit` hold the true parameters
killed-runs        the files that runs leave when they are killed at random moments
meshes             `steady` and `dolfinx` on meshes from plain gmsh scripts
conda              the install beside conda-forge's DOLFINx

The first eight take --help.
"""
