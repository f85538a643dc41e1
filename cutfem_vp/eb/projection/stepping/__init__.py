"""What advances a state: its initial value, the length of a step, and pseudo-time."""
