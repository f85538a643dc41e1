"""The one loop in time, its checkpoints, and its passes to an accuracy."""
