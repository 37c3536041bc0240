"""Sweeps that outgrow one `vmap`: grids, chunks, many devices and hosts, and a store that survives a crash.

The leaves that `vary` marks span a `grid` of members. `run` traces the solve of one member, and `chunks` maps it over
one box of the grid at a time. Each chunk's results are kept in `memory`, or in a Zarr `store`, which a later run can
resume if its `identity` is the same.
"""
