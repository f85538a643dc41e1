"""The linear systems of Newton's method, and their block preconditioner."""
