"""The third pass: shape the code so that LLVM compiles it quickly and well, and decide where each value lives.

- `rerolling`, with `grouping` and `looping`: turns long straight code back into loops.
- `workspace`: lays out the memory.
- `cutting`: cuts long functions into pieces.
- `ordering`: orders the main loop so that few values are alive at once.
- `homes`: finds the values that can be written straight into the slot of a state.
- `fusing`: chooses the products that are fused into sums.
- `lanes`: chooses how many members run side by side.
"""
