"""The third pass: cut long code into functions, and decide where each value lives."""
