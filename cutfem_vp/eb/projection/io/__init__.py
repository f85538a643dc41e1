"""What a run keeps: its history, checkpoints and results."""
