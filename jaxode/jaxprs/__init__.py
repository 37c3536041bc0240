"""Reading jaxprs, the traces that JAX makes of functions.

A jaxpr is a list of *equations*, such as `c = mul a b`. Each applies one *primitive* to *atoms*, which are variables or
literal numbers. A call, a branch or a loop is an equation that holds further jaxprs among its parameters. A *closed*
jaxpr also carries its *constants*: the arrays that the function closed over. An *aval* is a value's shape and dtype.

`interpreter` walks jaxprs, and `table` says what each primitive is. What a primitive means to one analysis, such as its
bounds or its Taylor series, stays beside that analysis. All that is private to JAX is in `private`. `extremes`
replaces JAX's derivative of `jnp.max` and `jnp.min`, which rounding can spoil.
"""
