"""What every layer builds on: control flow for a batch, the contract with the back ends, and JAX's versions."""
