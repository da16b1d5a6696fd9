"""What a run is to get right: whole fields, or some goals."""
