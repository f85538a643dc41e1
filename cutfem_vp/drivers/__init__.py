"""What is done with any solver: refining to an accuracy, and posing other questions to it."""
