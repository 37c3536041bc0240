"""Speed and memory, as ratios to peers measured in the same run. Run a module with `python -m benchmarks.NAME`."""
