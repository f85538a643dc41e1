"""The carried fields, in the splines of the velocity, and a fluid that varies with them."""
