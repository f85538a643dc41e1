"""What follows from a case's definition: its scales, drag and mirrors, and its checks."""
