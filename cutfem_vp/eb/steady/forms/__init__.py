"""The discrete equations. `equations` states the weak form."""
