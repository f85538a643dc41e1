"""The validation report: the paper's tables and figures, computed afresh.

    python -m benchmarks.validation [--tier quick|full] [--only SECTION ...] [--out DIR]

Every finished solve is kept, so the command goes on where it was stopped.
"""
