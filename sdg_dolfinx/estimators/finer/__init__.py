"""The check in space: solves at given ξ on finer meshes."""
