"""Planning a run, and solving it: Newton's method, linear solvers and time steps."""
