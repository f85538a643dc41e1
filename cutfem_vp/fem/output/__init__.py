"""What is read from a solution: loads, fields at points, and the result."""
