"""The flux of an earlier solution as a datum."""
