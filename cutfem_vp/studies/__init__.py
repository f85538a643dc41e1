"""Several solves of one case, and their report: `compare`, `sweep` and `converge`."""
