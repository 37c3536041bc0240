"""Special functions of single scalars. They work in double precision, and give XLA's results in the corner cases."""
