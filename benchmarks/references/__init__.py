"""Regenerate the body-fitted values of `benchmarks/reference_values.py` with the `dolfinx` solver.

Each is solved to an accuracy, and printed with its error estimate beside the value in the table.
The exit status is 1 if one differs by more than the estimate and the table's own error.
The group `estimates` instead holds the error estimate to far finer meshes, on random cases.
"""
