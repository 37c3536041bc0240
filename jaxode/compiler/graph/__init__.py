"""Scalar operations, in masked branches, loops and functions. Each lane of a value belongs to one member."""
