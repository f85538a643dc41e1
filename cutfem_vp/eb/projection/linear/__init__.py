"""Linear solvers on a lattice: Krylov methods, multigrid, and the pressure's null space."""
