"""The elastic geodesic with a Newton matrix derived by hand, in NumPy and in C."""

import ctypes
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

from . import STRENGTH, TOLERANCE, Answer, Run, geodesic_start


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def covector(y: np.ndarray, h: float) -> np.ndarray:
    """F(y) at the interior nodes. Coordinates come first, so every operation is contiguous."""
    p = y[:, 1:-1]
    f = (2 * p - y[:, :-2] - y[:, 2:]) / h
    s = h * STRENGTH * p[2] / (p[0] ** 2 + p[1] ** 2)
    f[0] -= s * p[1]
    f[1] += s * p[0]
    return f


def tangent_basis(p: np.ndarray) -> np.ndarray:
    side = np.copysign(1, p[2])
    normal = np.stack([p[0], p[1], p[2] + side]) / (1 + side * p[2])
    basis = -p[:2, None] * normal
    basis[0, 0] += 1
    basis[1, 1] += 1
    return basis


def banded_matrix(p: np.ndarray, f: np.ndarray, basis: np.ndarray, h: float) -> np.ndarray:
    """F(γ)(P'(γ) δγ φ) + F'(γ) δγ φ, in LAPACK's storage with three diagonals on each side."""
    band = np.zeros((10, 2 * p.shape[1]), order="F")
    r = 1 / (p[0] ** 2 + p[1] ** 2)
    slopes = [r * (v[2] - 2 * r * p[2] * (p[0] * v[0] + p[1] * v[1])) for v in basis]
    turns = [p[0] * e[1] - p[1] * e[0] for e in basis]
    twist = r * p[2] * (basis[0, 0] * basis[1, 1] - basis[0, 1] * basis[1, 0])
    for a, b in np.ndindex(2, 2):
        force = h * STRENGTH * (slopes[b] * turns[a] + (a - b) * twist)
        band[6 + a - b, b::2] = force + 2 / h - dot(f, p) if a == b else force
        neighbours = -dot(basis[a, :, :-1], basis[b, :, 1:]) / h
        band[4 + a - b, 2 + b :: 2] = band[8 + b - a, a:-2:2] = neighbours
    return band


def numpy_geodesic(n: int) -> Run:
    start, h = geodesic_start(n)

    def run() -> Answer:
        y, alpha = start.T.copy(), 1.0
        for steps in range(1, 50):
            p, f = y[:, 1:-1], covector(y, h)
            basis = tangent_basis(p)
            lu, pivots, _ = dgbtrf(banded_matrix(p, f, basis, h), 3, 3, overwrite_ab=True)

            def coordinates(f: np.ndarray, basis: np.ndarray = basis) -> np.ndarray:
                return np.stack([dot(f, e) for e in basis], axis=1)

            def solve(
                rhs: np.ndarray, lu: np.ndarray = lu, pivots: np.ndarray = pivots
            ) -> tuple[np.ndarray, float]:
                c = dgbtrs(lu, 3, 3, -rhs.ravel(), pivots, overwrite_b=True)[0].reshape(-1, 2).T
                return c, np.sqrt((c[0] ** 2 + c[1] ** 2).max())

            rhs = coordinates(f)
            c, size = solve(rhs)
            step, theta, trial = c[0] * basis[0] + c[1] * basis[1], np.inf, y.copy()
            while theta > 0.55:
                moved = p + alpha * step
                trial[:, 1:-1] = moved = moved / np.sqrt(dot(moved, moved))
                g = covector(trial, h)
                theta = solve(coordinates(g - moved * dot(g, moved)) - (1 - alpha) * rhs)[1]
                theta /= alpha * size
                if alpha == 1 and size <= TOLERANCE:
                    return trial.T, steps
                alpha = min(1, alpha * 0.5 / theta)
            y = trial
        raise RuntimeError("no convergence")

    return run


def c_geodesic(n: int) -> Run:
    if (compiler := shutil.which("cc")) is None:
        raise ImportError("no C compiler")
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("geodesic.c"), f"{folder}/geodesic.so"
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run([compiler, *flags, source, "-o", library, "-lm"], check=True)
        solve = ctypes.CDLL(library).solve
    solve.argtypes = [ctypes.c_void_p, ctypes.c_long, *[ctypes.c_double] * 3]
    start, h = geodesic_start(n)

    def run() -> Answer:
        y = start.copy()
        return y, solve(y.ctypes.data, n, h, STRENGTH, TOLERANCE)

    return run
