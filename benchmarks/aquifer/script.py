"""The rough aquifer by multilevel Monte Carlo, with NumPy and SciPy alone.

It has cell-centred finite volumes for the flow, bilinear elements for the plume, and circulant
embedding for the field. A field is an array (cells in x, cells in y) of log(K / median).
`multilevel([60_000, 2000, 200, 10])` gives the reference of the tests.
"""

import numpy as np
from scipy import fft, sparse
from scipy.linalg import expm, lapack, solve_banded, solveh_banded

from .site import (
    ACROSS,
    ALONG,
    CORRELATION_LENGTH,
    DROP,
    LEAK,
    MEDIAN,
    POROSITY,
    REACTION,
    RECEPTOR,
    SIDE,
    SIZE,
    SOURCE,
    TIMES,
    cells_of,
)

COARSEST, FINEST = 20, 2.5  # Sizes of cells.
KRYLOV_SIZE, KRYLOV_SHIFT = 16, 2e-3
PENALTY = 1e12  # It holds u at 0 upstream.
# The matrices of linear elements on the unit interval.
MASS = np.array([[2, 1], [1, 2]]) / 6
STIFFNESS = np.array([[1.0, -1], [-1, 1]])
CONVECTION = np.array([[-1, 1], [-1, 1]]) / 2
CORNERS = [(0, 0), (0, 1), (1, 0), (1, 1)]
# Those of D_xx, D_yy, D_xy, q_x, q_y and the reaction on the unit square.
ON_SQUARE = np.array(
    [
        np.kron(STIFFNESS, MASS),
        np.kron(MASS, STIFFNESS),
        np.kron(CONVECTION.T, CONVECTION) + np.kron(CONVECTION, CONVECTION.T),
        np.kron(CONVECTION, MASS),
        np.kron(MASS, CONVECTION),
        np.kron(MASS, MASS),
    ]
)


def covariance(h):
    """Return that of the averages over cells of size h, by lag on a torus of twice the site."""
    steps = [np.arange(int(2 * length / FINEST)) for length in SIZE]
    x, y = (FINEST * np.minimum(k, len(k) - k) for k in steps)
    spectrum = fft.fft2(np.exp(-np.hypot(x[:, None], y) / CORRELATION_LENGTH)).real
    m = int(h / FINEST)
    box_x, box_y = (abs(fft.fft(k < m) / m) ** 2 for k in steps)
    return fft.ifft2(spectrum * box_x[:, None] * box_y).real[::m, ::m]


def fields(h, count, rng):
    """Yield independent fields on cells of size h."""
    spectrum = fft.fft2(covariance(h)).real
    root = np.sqrt(spectrum.clip(0) / spectrum.size)
    nx, ny = (int(length / h) for length in SIZE)
    for done in range(0, count, 2):
        noise = rng.normal(size=root.shape) + 1j * rng.normal(size=root.shape)
        both = fft.fft2(root * noise)[:nx, :ny]
        yield from (both.real, both.imag)[: count - done]


def coarsened(field, times=2):
    nx, ny = field.shape
    return field.reshape(nx // times, times, ny // times, times).mean(axis=(1, 3))


def darcy(K, h):
    """Return the two components of the flux at the centres of the cells."""
    nx, ny = K.shape
    tx = np.r_[2 * K[:1], 2 / (1 / K[1:] + 1 / K[:-1]), 2 * K[-1:]]
    ty = np.pad(2 / (1 / K[:, 1:] + 1 / K[:, :-1]), ((0, 0), (1, 1)))
    band = np.zeros((ny + 1, nx, ny))
    band[0] = tx[1:] + tx[:-1] + ty[:, 1:] + ty[:, :-1]
    band[1] = -ty[:, 1:]
    band[ny, :-1] = -tx[1:-1]
    right = np.zeros((nx, ny))
    right[0] = tx[0] * DROP
    head = solveh_banded(band.reshape(ny + 1, -1), right.ravel(), lower=True, check_finite=False)
    head = head.reshape(nx, ny)
    qx = -tx * np.diff(head, axis=0, prepend=DROP, append=0) / h
    qy = -ty * np.diff(head, axis=1, prepend=0, append=0) / h
    return (qx[1:] + qx[:-1]) / 2, (qy[:, 1:] + qy[:, :-1]) / 2


def banded(local):
    """Assemble cell matrices (4, 4, nx, ny) in LAPACK's band form."""
    nx, ny = local.shape[2:]
    width = ny + 2
    band = np.zeros((2 * width + 1, nx + 1, ny + 1))
    for a, (i, j) in enumerate(CORNERS):
        for b, (m, n) in enumerate(CORNERS):
            band[width + (i - m) * (ny + 1) + j - n, m : m + nx, n : n + ny] += local[a, b]
    return band.reshape(len(band), -1)


def integral_over(corner, shape, h):
    """Return the weights of the nodes in the integral over a square."""
    weights = np.zeros(np.add(shape, 1))
    for i, j in CORNERS:
        weights[i:, j:][cells_of(corner, h)] += h * h / 4
    return weights.ravel()


def transport(field):
    """Return the plume's matrix and load, and the weights of the receptor."""
    h = SIZE[0] / len(field)
    qx, qy = darcy(MEDIAN * np.exp(field), h)
    speed = np.hypot(qx, qy)
    extra = (ALONG - ACROSS) / speed
    dispersion = [ACROSS * speed + extra * qx**2, ACROSS * speed + extra * qy**2, extra * qx * qy]
    data = [*dispersion, h * qx, h * qy, np.full(field.shape, h * h * REACTION)]
    band = banded(np.tensordot(ON_SQUARE, data, (0, 0)))
    band[len(band) // 2, : field.shape[1] + 1] += PENALTY
    load = LEAK * integral_over(SOURCE, field.shape, h)
    return band, load, integral_over(RECEPTOR, field.shape, h) / SIDE**2


def steady(field):
    """Return the concentration at the receptor."""
    band, load, weights = transport(field)
    width = len(band) // 2
    return weights @ solve_banded((width, width), band, load, overwrite_ab=True, check_finite=False)


def breakthrough(field):
    """Return that at the evenly spaced `TIMES`, from a shifted and inverted Krylov space."""
    band, load, weights = transport(field)
    stored = np.full(field.shape, POROSITY * (SIZE[0] / len(field)) ** 2)
    mass = banded(np.multiply.outer(ON_SQUARE[-1], stored))
    width, n = len(band) // 2, len(load)
    rows = np.flatnonzero(mass.any(axis=1))
    A, M = (sparse.dia_array((each[rows], width - rows), (n, n)) for each in (band, mass))
    shifted = np.r_[np.zeros((width, n)), band + KRYLOV_SHIFT * mass]
    factors, pivots, _ = lapack.dgbtrf(shifted, width, width)
    V = np.zeros((KRYLOV_SIZE, n))
    for k in range(KRYLOV_SIZE):
        v = lapack.dgbtrs(factors, width, width, M @ V[k - 1] if k else load, pivots)[0]
        for _ in range(2):
            v -= V[:k] @ v @ V[:k]
        V[k] = v / np.linalg.norm(v)
    small = V @ (A @ V.T)
    final = np.linalg.solve(small, V @ load)
    step = expm(-TIMES[0] * np.linalg.solve(V @ (M @ V.T), small))
    rests = [np.linalg.matrix_power(step, k + 1) @ final for k in range(len(TIMES))]
    return (final - rests) @ (V @ weights)


def multilevel(counts, model=steady, seed=1):
    """Return the mean and the deviation of a model, from so many samples on each level."""
    rng = np.random.default_rng(seed)
    first = np.array([model(field) for field in fields(COARSEST, counts[0], rng)])
    centre = first.mean(axis=0)
    shift, square = 0, first.var(axis=0)
    for level, count in enumerate(counts[1:], 1):
        drawn = fields(COARSEST / 2**level, count, rng)
        pairs = np.array([(model(field), model(coarsened(field))) for field in drawn])
        fine, coarse = (pairs - centre).swapaxes(0, 1)
        shift += (fine - coarse).mean(axis=0)
        square += (fine**2 - coarse**2).mean(axis=0)
    return centre + shift, np.sqrt(square - shift**2)
