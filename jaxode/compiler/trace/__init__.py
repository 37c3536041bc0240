"""The first pass: from jaxprs to the graph.

`stages.py` traces the functions of a program with `interpret.py`, which walks a jaxpr and applies a rule to each
equation. A short array is *unrolled*: it is a NumPy array of the graph's scalars, and each of them gets operations of
its own (`arithmetic.py`, `arrays.py`). A long array is *looped*: it stays in memory, and loops work on it (`looped/`).

A value is called *fixed* if it depends on the kernel's inputs alone. It is then computed once for each member, in the
graph's root block, rather than in every step.
"""
