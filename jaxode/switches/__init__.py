"""Find the pulses, tables and switches in f from its trace.

The part of f that depends on the time and the inputs alone is its *forcing*. A *surface* is where a comparison, a
rounding or a lookup changes its outcome, its *mode*. A *margin* is positive until a surface is reached.
"""
