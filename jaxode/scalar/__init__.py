"""A traced function as a graph of scalar operations, loops, masked branches and memory accesses.

The graph names no target and no numerical method. The kernel back end compiles it, and the
sparsity of a Jacobian is read from it.
"""
