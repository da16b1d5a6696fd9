"""The site of the demos of the aquifer and the spill, by plain Monte Carlo in SciPy.

Flow and plume have bilinear elements on cells of 10 m. The conductivity is drawn at their centres,
from the Cholesky factor of its covariance given the boreholes.
"""

import numpy as np
from scipy import interpolate, linalg, sparse, spatial, stats
from scipy.sparse.linalg import splu

H, NX, NY = 10, 100, 48
BOREHOLES = np.array([(120, 260), (250, 120), (330, 330), (450, 210), (640, 350), (740, 130)])
MEASURED = np.array([9.0, 4.5, 21.0, 13.0, 16.0, 6.0])
RECHARGE, PUMPED, YEAR = 1e-5, 4, 365.25

CELLS = np.indices((NX, NY)).reshape(2, -1).T
CORNERS = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
NODES = (CELLS[:, None] + CORNERS) @ [NY + 1, 1]
SIZE = (NX + 1) * (NY + 1)
UPSTREAM = 1e9 * (np.arange(SIZE) <= NY)  # A penalty.
M = np.array([[2, 1], [1, 2]]) / 6
S = np.array([[1, -1], [-1, 1]])
C = np.array([[-1, 1], [-1, 1]]) / 2
XX, YY, XY = np.kron(S, M), np.kron(M, S), np.kron(C.T, C) + np.kron(C, C.T)
X, Y, MASS = H * np.kron(C, M), H * np.kron(M, C), H * H * np.kron(M, M)


def matrix(*terms):
    """Assemble pairs of a coefficient by cell and a local matrix."""
    entries = sum(np.outer(value * np.ones(len(CELLS)), local) for value, local in terms)
    places = NODES.repeat(4, axis=1).ravel(), np.tile(NODES, 4).ravel()
    return sparse.csc_array((entries.ravel(), places))


def factorised(A):
    return splu(A, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)


def spread(points, weights):
    """Return the load of point sources."""
    cells, within = np.divmod(points / H, 1)
    load = np.zeros(SIZE)
    for corner in CORNERS:
        shares = np.where(corner, within, 1 - within).prod(axis=1)
        np.add.at(load, (cells.astype(int) + corner) @ [NY + 1, 1], weights * shares)
    return load


def river():
    y = np.arange(0.5, 480)
    x = interpolate.CubicSpline([0, 160, 330, 480], [900, 860, 930, 920], bc_type="natural")
    return spread(np.column_stack([x(y), y]), np.hypot(1, x(y, 1)))


SQUARE = np.indices((40, 40)).reshape(2, -1).T + 0.5
DISC = SQUARE[np.linalg.norm(SQUARE - 20, axis=1) < 20] - 20
WELL = spread(DISC + np.array([580, 290]), 1 / len(DISC))
SPILL = spread(SQUARE + np.array([160, 200]), 1)


def conductivities(count):
    def correlation(x, y):
        return np.exp(-spatial.distance.cdist(x, y) / 100)

    x = H * (CELLS + 0.5)
    weights = linalg.solve(correlation(BOREHOLES, BOREHOLES), correlation(BOREHOLES, x))
    left = correlation(x, x) - correlation(x, BOREHOLES) @ weights
    root = linalg.cholesky(left + 1e-9 * np.eye(len(x)))
    noise = stats.norm.rvs(size=(count, len(x)), random_state=0)
    return 10 * np.exp(np.log(MEASURED / 10) @ weights + noise @ root)


def plumes(count):
    """Yield the plume's matrix for each of so many conductivities."""
    conditions = sparse.diags_array(UPSTREAM + 2 * river())
    load = 5 * UPSTREAM + matrix((RECHARGE, MASS)).sum(axis=1) - PUMPED * WELL
    for K in conductivities(count):
        head = factorised(matrix((K, XX + YY)) + conditions).solve(load)
        qx, qy = -K * (head[NODES] @ (2 * CORNERS - 1)).T / (2 * H)
        speed = np.hypot(qx, qy)
        dispersion = [(speed, XX + YY), (9 * qx * qy / speed, XY)]
        dispersion += [(9 * qx**2 / speed, XX), (9 * qy**2 / speed, YY)]
        carried = matrix(*dispersion, (qx, X), (qy, Y), (1e-4 + RECHARGE, MASS))
        yield carried + sparse.diags_array(UPSTREAM)


def steady_taps(count):
    return np.array([WELL @ factorised(A).solve(SPILL) for A in plumes(count)])


def breakthroughs(count, years, steps):
    """Return the water after a leak of two years, by Crank-Nicolson with so many steps a year."""
    stored = matrix((0.3 * steps / YEAR, MASS))
    curves = np.zeros((count, years * steps + 1))
    for curve, A in zip(curves, plumes(count), strict=True):
        factors = factorised(stored + A / 2)
        u = np.zeros(SIZE)
        for k in range(years * steps):
            u = factors.solve(2 * (stored @ u) + SPILL * (k < 2 * steps)) - u
            curve[k + 1] = WELL @ u
    return curves
