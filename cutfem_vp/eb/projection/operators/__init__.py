"""The terms of the Navier-Stokes equations, discretized in space."""
