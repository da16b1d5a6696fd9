"""ESTIMATE: how far an approximation is from the solution, by cell and by index."""
