"""Step control, saving, events and status: written once, for every method."""
