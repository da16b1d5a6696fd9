"""The flux b u - a∇u of a solution as a field, which is a datum of the next problem."""
