"""What a run gives its user: moments and random quantities."""
