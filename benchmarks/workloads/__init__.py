"""Models that people publish, each with the solver that they would otherwise use."""
