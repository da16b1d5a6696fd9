"""Results at several times, and those of several stages."""
