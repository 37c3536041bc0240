"""The last pass: LLVM's text for a target.

- `instructions`, `text` and `function`: what both targets share, from single instructions up to whole functions.
- `cpu` and `accesses`, with `cpu.ll`: the kernel for a CPU, with a member in each lane of a vector.
- `cuda` and `libm`, with `cuda.ll`: the kernel for an NVIDIA GPU, with a member in each thread.

Values pass between these functions as *operands*: strings of LLVM's text, such as "%v12" or "0.0".
"""
