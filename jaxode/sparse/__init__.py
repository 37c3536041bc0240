"""Sparsity patterns, and the symbolic part of elimination. It needs no JAX."""
