"""Back ends run a program for one member over a batch of them.

- `dispatch` holds the JAX primitive that runs a `task.Task`. `platforms` decides which back end lowers it, and
  `devices` gives each device its share of the batch.
- The kernel on a CPU: `native` compiles and calls it, with `loading`, `threads` and `interrupts`.
- The kernel on an NVIDIA GPU: `cuda`, with `card` and `approval`.
- XLA, on any platform: `xla`, with `mirror`.
- What shortens the first call: `cache` and its `keys`, `eager` and `splitting`.
- `costs` estimates the work in a step, for a method that chooses by it.
"""
