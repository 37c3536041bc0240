"""Sweeps that outgrow one `vmap`: grids, chunks, many devices and hosts, and a store that survives a crash."""
