"""Meshes from gmsh's .geo language, and their measures."""

from mpi4py import MPI

import dolfinx
import gmsh
import numpy as np

from sdg_dolfinx import read_mesh

OCC = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.4;'


def write_geo(path, geo):
    path.with_suffix(".geo").write_text(OCC + geo + "\n")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(path.with_suffix(".geo")))
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def read_geo(folder, geo, **options):
    """Collective."""
    if MPI.COMM_WORLD.rank == 0:
        write_geo(folder / "mesh.msh", geo)
    return read_mesh(folder / "mesh.msh", **options)


def measure(mesh, dim, entities):
    """The length, area or volume of local entities, of which ghosts do not count. Collective."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    mesh.topology.create_connectivity(mesh.topology.dim, dim)
    owned = entities[entities < mesh.topology.index_map(dim).size_local].astype(np.int32)
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dim, owned).reshape(-1, dim + 1)
    edges = mesh.geometry.x[nodes[:, 1:]] - mesh.geometry.x[nodes[:, :1]]
    sizes = np.sqrt(np.linalg.det(edges @ edges.mT)) / [1, 1, 2, 6][dim]
    return mesh.comm.allreduce(sizes.sum())
