"""Maps draws to solutions on one level: a mesh, a degree and a scheme."""
