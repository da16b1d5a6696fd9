"""What a run gives its user: moments, random quantities, files and pictures."""
