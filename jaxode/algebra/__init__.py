"""Jacobians, linear solves, Newton iteration, higher derivatives and polynomials."""
