"""Geometric multigrid for the velocity."""
