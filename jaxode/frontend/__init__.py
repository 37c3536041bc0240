"""Check a user's call, and translate it into the driver's flat form."""
