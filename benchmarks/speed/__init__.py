"""The benchmark report: `python -m benchmarks.speed`."""
