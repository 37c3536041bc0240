"""Derivatives of a solve. Each is itself the solution of an ODE, under error control of its own.

For y' = f(t, y, p), with J = df/dy, there are two ways to a derivative:

    tangent   s = (dy/dp) dp     s' = J s + (df/dp) dp    forwards; one for each direction dp of the inputs
    adjoint   c = d(loss)/dy     c' = -J^T c              backwards; one for each loss

The adjoint variable c is called the costate, and the gradient is the integral of (df/dp)^T c. Both s and c also jump
at the instants of a solve: its start, doses, switches and events.

| files                                 | job                                                                   |
|---------------------------------------|-----------------------------------------------------------------------|
| rule, linear, choice                  | Give JAX the derivative rule of a solve, and choose between the modes |
| active, reach                         | Which inputs are differentiated, and which of them reach the state    |
| timing                                | How the time of an instant moves; both modes use it                   |
| tangent, tangent_instants, directions | The problem whose state is y followed by its tangents                 |
| forward, groups, columns              | Solve tangent problems, and assemble and apply Jacobians              |
| plan, adjoint, costate                | Replay a solve, and carry the costate back through its instants       |
| discrete, transposed, probe           | The adjoint that transposes the steps                                 |
| continuous, equations                 | The adjoint that integrates c' = -J^T c                               |

A name that starts with `by_` is a derivative with respect to something: `by_state` is d(loss)/dy.
"""
