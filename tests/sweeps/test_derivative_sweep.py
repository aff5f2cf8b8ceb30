"""A seeded sweep of the derivatives of `solve`, on orbits that nobody declared and off them.

NumPy's singular values tell whether a derivative exists, and its dense solve what it is.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ends, segments

import jaxnewton as jn

pytestmark = pytest.mark.slow
each_precision = pytest.mark.parametrize("dtype", [np.float64, np.float32])
ANGLES = [0, np.pi / 2, np.pi, np.pi / 4, 0.3, 1, 2, 4]
RADIUS = 1.3
TURN = np.array([[0, -1], [1, 0]])


def slopes_of(solution):
    """Of a function of p and more: whether it converged, x, and dx/dp in both modes."""

    def slopes(p, weights, *more):
        x, push, converged = jax.linearize(lambda p: solution(p, *more), p, has_aux=True)
        forward = jax.vmap(lambda dp: jnp.vdot(weights, push(dp)))(jnp.eye(len(p), dtype=p.dtype))
        return converged, x, forward, jax.linear_transpose(push, p)(weights)[0]

    return jax.jit(slopes)


def hats(kind, count, dtype):
    """Points in the plane, each drawn to a circle and tied to the next. They can turn together.

    p holds the square of the radius, and a force that breaks the symmetry. `twist` makes the matrix
    unsymmetric, and `hold` regular. Each equation and each unknown has a unit of its own.
    """

    def own(x, e, row, args):
        p, twist, hold, rows, columns = args
        z = x[0] * columns
        force = (z @ z - p[0]) * (z + twist * (TURN.astype(dtype) @ z)) + hold * z.at[0].set(0)
        return rows * (force - p[1] * np.array([1, 2], dtype)) @ e[0]

    def tie(x, e, row, args):
        return (args[3] * args[4] * (x[1] - x[0])) @ (e[1] - e[0])

    def mean(x, e, args):
        return (args[3] * args[4]) @ ((x - x.mean(axis=0, keepdims=True)) * e).sum(axis=0)

    terms = [jn.Term(own, np.arange(count)), jn.Term(tie, segments(count))]
    return jn.Problem(terms + [jn.Nonlocal(mean)] * (kind == "nonlocal"), jn.Euclidean(2))


def matrix_of_hats(kind, z, twist, hold):
    count, spin = len(z), np.eye(2) + twist * TURN
    steps = np.diff(np.eye(count), axis=0)
    ties = steps.T @ steps + (kind == "nonlocal") * (np.eye(count) - 1 / count)
    matrix = np.kron(ties, np.eye(2))
    for k, y in enumerate(z):
        own = spin @ (2 * np.outer(y, y) + (y @ y - RADIUS**2) * np.eye(2)) + np.diag([0, hold])
        matrix[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] += own
    return matrix, np.column_stack([(z @ spin.T).ravel(), np.tile([1, 2], count)])


KINDS = {
    "dense": (2, jn.DenseLU()),
    "chain": (40, jn.BlockTridiagonal()),
    "sparse": (40, jn.SparseDirect()),
    "multigrid": (40, jn.Krylov()),
    "nonlocal": (140, None),
}


@each_precision
@pytest.mark.parametrize("kind", KINDS)
def test_points_that_may_turn_together_unless_they_are_held(kind, dtype):
    (count, solver), rng = KINDS[kind], np.random.default_rng(0)
    problem, seen = hats(kind, count, dtype), []

    def solution(p, start, *more):
        found = jn.solve(
            problem, start, (p, *more), linear_solver=solver, fallback=False, throw=False
        )
        return found.value, found.converged

    slopes, p = slopes_of(solution), np.array([RADIUS**2, 0], dtype)
    is_direct = kind in ("dense", "chain", "sparse")
    for number in range(160 if is_direct else 25):
        angle, twist = ANGLES[number % 8], rng.choice([0, 0.7])
        hold = 0.5 * (number % 3 == 0 and angle in (0, np.pi))
        span = (12 if dtype == np.float64 else 4) * (number % 5 < 2)
        rows, columns = 10 ** rng.uniform(-span, span, (2, 2 if is_direct else 1)) * np.ones(2)
        way = np.array([np.cos(angle), np.sin(angle)]).round(15)
        size = RADIUS * rng.choice([1, 1 + np.finfo(dtype).eps, 1 + 1e-9, 1.1])
        weights = way * np.ones((count, 1)) if number % 2 else rng.normal(size=(count, 2))
        more = weights * columns, np.tile(size * way / columns, (count, 1)), twist, hold
        converged, x, *found = slopes(p, *(np.asarray(a, dtype) for a in (*more, rows, columns)))
        if not converged:
            assert not np.any(found), number
            continue
        matrix, forces = matrix_of_hats(kind, np.asarray(x, float) * columns, twist, hold)
        seen.append(is_regular := np.linalg.svd(matrix, compute_uv=False)[-1] > 1e-4)
        true = weights.ravel() @ np.linalg.solve(matrix, forces) if is_regular else [np.nan] * 2
        tolerance = 1e-7 if dtype == np.float64 else 1e-3
        assert_allclose(found, [true] * 2, tolerance, count * tolerance, err_msg=str(number))
    assert min(seen.count(True), seen.count(False)) >= 2


@each_precision
def test_a_spin_on_the_equator(dtype):
    """Its curvature along the equator is a difference of two equal terms, at any longitude."""

    def energy(m, p):
        return p[0] * (m[0] ** 2 + m[1] ** 2) + p[1] * m[2] ** 2 + p[2] * m[1] ** 2 - p[3] * m[1]

    problem, rng, seen = jn.Problem.from_energy(energy, jn.Sphere(3)), np.random.default_rng(0), []

    def solution(p, start):
        found = jn.solve(problem, start, p, fallback=False, throw=False)
        return found.value, found.converged

    slopes = slopes_of(solution)
    for number in range(400):
        angle = ANGLES[number % 8] if number % 2 else rng.uniform(0, 7)
        hold = 0.01 * (number % 3 == 0)
        p = np.array([*rng.uniform([0.1, 2], [1, 3]), hold, 0], dtype)
        start = np.array(
            [np.cos(angle), np.sin(angle), rng.choice([0, 0.1])] if not hold else [1, 0, 0]
        )
        start = (start / np.linalg.norm(start)).astype(dtype)
        converged, _, *found = slopes(p, np.array([0, 1, 0], dtype), start)
        if converged:
            seen.append(hold)
            assert_allclose(
                found,
                [[0, 0, 0, 50] if hold else [np.nan] * 4] * 2,
                1e-4,
                1e-4,
                err_msg=str(number),
            )
    assert seen.count(0) > 20


@pytest.mark.parametrize(("dtype", "count"), [(np.float64, 100_001), (np.float32, 1_001)])
def test_a_fine_mesh_has_derivatives_unless_it_floats(dtype, count):
    """(u′ + u′³)′ = −p has a small pivot, and without boundary data one that is round-off."""
    lengths = np.random.default_rng(0).uniform(1, 2, count - 1)
    lengths = (lengths / lengths.sum()).astype(dtype)

    def element(u, e, h, p):
        slope = (u[1] - u[0]) / h
        return (slope + slope**3) * (e[1] - e[0]) - p[0] * h * (e[0] + e[1]) / 2

    for fixed, true in (ends(count), 1 / 12), (False, np.nan):
        problem = jn.Problem(
            jn.Term(element, segments(count), lengths), jn.Euclidean(), fixed=fixed
        )

        def solution(p, problem=problem):
            found = jn.solve(problem, np.ones(count, dtype), p, fallback=False, throw=False)
            return found.value, found.converged

        converged, _, *found = slopes_of(solution)(np.zeros(1, dtype), np.append(lengths, dtype(0)))
        assert converged
        assert_allclose(found, true, 1e-2)
