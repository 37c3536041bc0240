"""The two halves of a call to `solve`: preparing it, and running it."""
