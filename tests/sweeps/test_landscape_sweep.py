"""Seeded sweeps of barriers and of sets of solutions, judged by NumPy and SciPy."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage

import jaxnewton as jn

pytestmark = pytest.mark.slow
each_precision = pytest.mark.parametrize("dtype", [np.float64, np.float32])
GRID = np.linspace(-4, 4, 641)


def hills(n, x, y, bumps):
    """Wells and hills in a bowl, for any array library."""
    terms = (h * n.exp(-((x - a) ** 2 + (y - b) ** 2) / w**2) for a, b, w, h in bumps)
    return sum(terms) + (x**2 + y**2) ** 2 / 200


def derivatives(z, bumps):
    gradient, hessian = z * (z @ z) / 50, (z @ z * np.eye(2) + 2 * np.outer(z, z)) / 50
    for *centre, w, h in bumps:
        d = z - centre
        size = 2 * h / w**2 * np.exp(-d @ d / w**2)
        gradient, hessian = (
            gradient - size * d,
            hessian + size * (2 * np.outer(d, d) / w**2 - np.eye(2)),
        )
    return gradient, hessian


def are_joined(below, *points):
    labels = scipy.ndimage.label(below, np.ones((3, 3)))[0]
    found = {labels[tuple(abs(GRID[:, None] - z[None]).argmin(axis=0))] for z in points}
    return len(found) == 1 and 0 not in found


@each_precision
def test_every_saddle_has_index_one_and_joins_its_ends(dtype):
    problem = jn.Problem.from_energy(
        lambda z, args: args[2] * hills(jnp, *(z / args[1]), args[0]), jn.Euclidean(2)
    )
    rng, small = np.random.default_rng(0), 1e-9 if dtype == np.float64 else 2e-3
    found = lowest = 0
    for _ in range(50):
        bumps = rng.uniform([-2.5, -2.5, 0.4, -2], [2.5, 2.5, 1.1, 1], (9, 4)).astype(dtype)
        unit, weight = rng.choice([1, 1e-9, 1e7] if dtype == np.float64 else [1, 1e-4, 1e3], 2)
        a, b = (unit * rng.uniform(-2.5, 2.5, (2, 2))).astype(dtype)
        args, bumps = (bumps, dtype(unit), dtype(weight)), bumps.astype(float)
        minima = [np.asarray(jn.minimize(problem, x, args).value) / unit for x in (a, b)]
        if np.allclose(*minima, atol=1e-3):
            with pytest.raises(ValueError, match="one minimum"):
                jn.find_barrier(problem, a, b, args)
            continue
        barrier = jn.find_barrier(problem, a, b, args)
        saddle, path = (np.asarray(own, float) / unit for own in (barrier.value, barrier.path))
        gradient, hessian = derivatives(saddle, bumps)
        assert abs(gradient).max() < small, args
        assert (np.linalg.eigvalsh(hessian) < 0).sum() == 1, args
        for end in path[0], path[-1]:
            assert abs(derivatives(end, bumps)[0]).max() < small, args
            assert np.linalg.eigvalsh(derivatives(end, bumps)[1])[0] > 0, args
        level, land = hills(np, *saddle, bumps), hills(np, GRID[:, None], GRID[None], bumps)
        height = float(barrier.height) / weight
        assert abs(level - hills(np, *path[0], bumps) - height) < small, args
        # Water just above the saddle joins it to both ends, and covers the path.
        assert are_joined(land < level + 3e-3, saddle, *path), args
        found, lowest = found + 1, lowest + (not are_joined(land < level - 3e-3, *path[[0, -1]]))
    assert found > 25
    assert lowest > 0.8 * found  # a path is only the least among those near it


@each_precision
def test_every_root_is_true_and_comes_once(dtype):
    """Two conics meet in up to four points. Eliminating y leaves a quartic for NumPy."""

    def residual(z, e, args):
        (x, y), (p, q, r, s, t) = z / args[1], args[0]
        return args[2] * jnp.stack([x * x + p * x + q - y, y * y + r * y + s * x + t]) @ e

    problem, rng = jn.Problem(residual, jn.Euclidean(2)), np.random.default_rng(1)
    found = expected = 0
    for start in [0, np.pi / 2, np.pi, 1, -1] * 3:
        p, q, r, s, t = numbers = rng.uniform([-1, -3, -1, -1, -2], [1, 0, 1, 1, 0.5]).astype(dtype)
        unit, weight = rng.choice([1, 1e-9, 1e7] if dtype == np.float64 else [1, 1e-4, 1e3], 2)
        y = np.polynomial.Polynomial([float(q), p, 1])
        roots = (y**2 + r * y + np.polynomial.Polynomial([t, s])).roots()
        roots, args = roots[roots.imag == 0].real, (numbers, dtype(unit), dtype(weight))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            solutions = jn.find_all(problem, np.full(2, start * unit, dtype), args)
        gaps = [abs(roots - float(own.value[0]) / unit) for own in solutions]
        assert all(own.min() < (1e-9 if dtype == np.float64 else 1e-3) for own in gaps), args
        assert len({own.argmin() for own in gaps}) == len(gaps), args
        found, expected = found + len(gaps), expected + len(roots)
    assert found >= 0.95 * expected > 30
