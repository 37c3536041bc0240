"""Random paths: of stochastic differential equations, and of reaction networks one reaction at a time."""
