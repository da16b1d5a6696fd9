"""Layers along facets that are too thin for the cells, and so are missed at every degree."""
