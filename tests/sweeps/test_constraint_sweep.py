"""Seeded programs under constraints. NumPy and SciPy judge every verdict, and none is false.

Half of them have small whole numbers as data, which makes ties, redundant rows and flat directions.
"""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxnewton as jn

pytestmark = pytest.mark.slow
SIZE, ROWS, LOWER, UPPER = 4, 4, -1, 2  # the last row is an equation
DRAWS = 60


def energy(x, p):
    return x @ p["H"] @ x / 2 + p["g"] @ x + p["quartic"] * (x**4).sum() / 4


def rows(x, p):
    return p["A"] @ x + p["b"] - p["curvature"] * (x @ x) / 2


@functools.cache
def problem(unit):
    def scaled(x, p):
        return p["scales"] * rows(x / unit, p)

    return jn.Problem.from_energy(
        lambda x, p: p["weight"] * energy(x / unit, p), jn.Euclidean(SIZE)
    ).subject_to(
        jn.Constraint(scaled, lower=0, upper=[np.inf] * (ROWS - 1) + [0]),
        jn.Bounds(LOWER * unit, UPPER * unit),
    )


def draw(random, is_convex, is_curved):
    is_whole = random.random() < 0.5

    def numbers(*shape):
        return 1.0 * random.integers(-1, 2, shape) if is_whole else random.normal(size=shape)

    root, keeps_equation = numbers(SIZE, SIZE), np.append(np.ones(ROWS - 1), random.random() < 0.5)
    p = {
        "H": root @ root.T + np.eye(SIZE) / 10 if is_convex else root + root.T,
        "g": 2 * numbers(SIZE),
        "quartic": 1.0 * random.integers(2),
        "A": keeps_equation[:, None] * numbers(ROWS, SIZE),
        "b": keeps_equation * numbers(ROWS),
        "curvature": is_curved * keeps_equation * numbers(ROWS),
        "weight": 10.0 ** random.choice([0, -6, 6]),
        "scales": 10.0 ** random.choice([0, -6, 6], ROWS),
    }
    return p, random.choice([0, 1, 3]) * numbers(SIZE)


def is_feasible(p):
    A, b = p["A"], p["b"]
    found = scipy.optimize.linprog(np.zeros(SIZE), -A[:-1], b[:-1], A[-1:], -b[-1:], (LOWER, UPPER))
    return found.status == 0


def judge(solution, p, unit, is_minimum, tolerance):
    x = np.asarray(solution.value, float) / unit
    forces = np.asarray(solution.multipliers[0], float) * p["scales"] / p["weight"]
    pushes = np.asarray(solution.multipliers[1], float) * unit / p["weight"]
    values, normals = rows(x, p), p["A"] - np.outer(p["curvature"], x)
    gradient = p["H"] @ x + p["g"] + p["quartic"] * x**3
    size = 1 + abs(forces) @ (abs(p["A"]) + abs(np.outer(p["curvature"], x))).max(axis=1)
    assert abs(gradient - forces @ normals - pushes).max() < tolerance * size
    assert min(values.min(), -values[-1], x.min() - LOWER, UPPER - x.max()) > -tolerance
    assert (forces[:-1] >= 0).all()
    assert abs(forces * values).max() < tolerance * (1 + abs(forces).max())
    assert np.where(pushes > 0, x - LOWER, (pushes < 0) * (UPPER - x)).max() < tolerance
    if is_minimum:
        touches = np.minimum(x - LOWER, UPPER - x) < tolerance**0.5
        active = np.vstack([normals[abs(values) < tolerance**0.5], np.eye(SIZE)[touches]])
        basis = scipy.linalg.null_space(active) if len(active) else np.eye(SIZE)
        hessian = p["H"] + np.diag(3 * p["quartic"] * x**2 + forces @ p["curvature"])
        assert (np.linalg.eigvalsh(basis.T @ hessian @ basis) > -(tolerance**0.5) * size).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("method", [jn.solve, jn.minimize])
@pytest.mark.parametrize("family", ["convex", "nonconvex", "curved"])
def test_no_false_verdict(family, method, dtype):
    random, solved, solvable = np.random.default_rng(len(family)), 0, 0
    for _ in range(DRAWS):
        p, start = draw(random, family == "convex", family == "curved")
        unit = float(random.choice([1, 1e-6, 1e5]))
        if dtype == np.float32:
            unit, p = unit**0.5, p | {name: p[name] ** 0.5 for name in ("weight", "scales")}
        args = {name: jnp.asarray(own, dtype) for name, own in p.items()}
        solution = method(problem(unit), (unit * start).astype(dtype), args, throw=False)
        if solution.converged:
            judge(solution, p, unit, method is jn.minimize, 1e-8 if dtype == np.float64 else 2e-3)
        if family != "curved":  # where a start may lead to no feasible point, though one exists
            assert solution.status != jn.Status.INFEASIBLE or not is_feasible(p)
            solved, solvable = solved + bool(solution.converged), solvable + is_feasible(p)
    if dtype == np.float64 and (family == "convex" or method is jn.minimize):
        assert solved == solvable
