"""The built-in cases, and the exact solutions that they are held to."""
