"""The last pass: LLVM's text for a target."""
