"""A reader on a square whose halves have the tags 1 and 2, and the centres of its cells."""

import numpy as np
import ufl

from sdg_dolfinx.mesh.points import MeshPoints
from sdg_dolfinx.mesh.root import gather_root
from sdg_dolfinx.problem.data import cell_reader
from sdg_dolfinx.problem.functions import Functions
from tests.fixed_mesh import square, tag

MESH = square(4)
X = ufl.SpatialCoordinate(MESH)
ROOT, OWNED = gather_root(MESH, tag(MESH, 2, lambda x: 1 + (x[0] > 0.5)))
READER = cell_reader("diffusion", Functions(MESH, ROOT, OWNED))
POINTS = MeshPoints.in_cells(ROOT, np.arange(len(ROOT.cells)), np.full((1, 3), 1 / 3))
