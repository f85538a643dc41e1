"""Adaptive refinement: where the levels should lie, and the move from one hierarchy to the next."""
