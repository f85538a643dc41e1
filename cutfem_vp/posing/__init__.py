"""Questions that are put to any solver as other jobs, and whose answers are then turned back."""
