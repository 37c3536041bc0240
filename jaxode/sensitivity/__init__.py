"""Derivatives of a solve. Each is itself the solution of an ODE, under error control of its own."""
