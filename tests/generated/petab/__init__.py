"""Generated problems in PEtab: one small network, with drawn spellings, experiments, observables and noise.

As beside it, `cases` draws, `reference` answers with SciPy alone, and `script` writes the files and the assertions.
"""
