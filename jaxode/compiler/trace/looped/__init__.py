"""Looped code: long arrays, kept in memory and worked on by loops, so that the code does not grow with the system.

An array is a view that says where each element comes from (`views.py`). Moving data only rearranges that view, and
arithmetic is put off until its result is needed. What has built up by then is fused into one loop for each kind of
element, such as the interior of a stencil and each of its edges (`fusion.py`, with the loops of `loops.py`).

`forms.py` converts between views, scalars and memory. `primitives.py` holds the rules for JAX's primitives, with the
longer ones in `indexing.py` and `products.py`.
"""
