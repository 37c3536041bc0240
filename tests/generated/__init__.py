"""Generated problems: a seed gives a small problem and a way to run it, and SciPy gives the answer.

    python -m tests.generated.soak --minutes 10

| module | job |
|---|---|
| `spellings` | The many ways to write one step, kink or pulse in JAX |
| `parts` | What problems are built from; each part holds its JAX text and, apart from that, its plain Python |
| `cases` | A problem with the way it is run, drawn from a seed |
| `reference` | Values and derivatives from SciPy alone |
| `script` | The text of a standalone script that runs a case and asserts what must hold; the tolerances |
| `checking` | Draws until the reference is reliable, runs the script, and names the fault |
| `reducing` | Shrinks a case while it still fails |
| `petab` | The same for problems in PEtab, which one seed in twenty gives |
| `workers`, `soak` | Processes with a time limit; the command |

A new spelling is an entry in `spellings`. A new feature is a class in `parts`, named in `FEATURES`. Either changes
the problem that a seed gives, so keep a failure as its script, not as its seed.
"""
