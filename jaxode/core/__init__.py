"""What every layer builds on: control flow for a batch, and the contract with the back ends."""
