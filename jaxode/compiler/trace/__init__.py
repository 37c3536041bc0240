"""The first pass: from jaxprs to the graph."""
