"""The compiler that turns one member's program into a kernel. Its folders are its passes, in order.

- `graph`: what the passes work on, with its printed form and its checker.
- `trace`: from jaxprs to the graph. `cost.py` picks the form of each function before it is built.
- `simplify`: drops what is dead, and puts off what is seldom needed.
- `plan`: cuts long code into functions, and lays out the memory.
- `emit`: writes LLVM's text for a target.

It knows no numerical method.
"""
