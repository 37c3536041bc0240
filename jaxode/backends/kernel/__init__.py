"""Compile a program into one native loop, with a member in each SIMD lane and a thread on each core."""
