"""The Taylor-Hood spaces, their constraints, and the weak forms on them."""
