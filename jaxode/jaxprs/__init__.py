"""Reading jaxprs, the traces that JAX makes of functions.

`interpreter` walks them, and `table` says what each primitive is. What a primitive means to one analysis, such as its
bounds or its Taylor series, stays beside that analysis. All that is private to JAX is in `private`.
"""
