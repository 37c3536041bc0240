"""Find the pulses, tables and switches in the right-hand side f, from its trace.

Error control sees f only where a step samples it, so a step can pass over a narrow pulse; and a derivative needs to
know where f jumps. This package reads both from the operations that make up f. Take

    f(t, y) = where(t > 2, 1, 0) - abs(y)

The *forcing* is the part of f that depends on the time and the inputs alone: here `where(t > 2, 1, 0)`. A *surface* is
where a comparison, a rounding or a lookup changes its outcome: here t = 2 and y = 0. That outcome is the operation's
*mode*. A *margin* is positive until a surface is reached: 2 - t, while `t > 2` is false.

`analysis.analyse` is the way in. It lists the operations of f (`flat`), finds their surfaces (`surfaces`), and tells
jumps from kinks (`continuity`). The driver asks `forcing` about the time, and `state` and `fronts` about the state.
"""
