"""Krylov without a matrix: a solve counts only if every row of the true residual agrees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnewton as jn
from jaxnewton.linalg import Operator, Pattern
from jaxnewton.linalg.iterative import Limits
from jaxnewton.linalg.iterative._methods import LinearSystem
from jaxnewton.linalg.iterative._restarts import solve_checked

SIZE = 30
PLAN = jn.Krylov().plan(Pattern([np.ones((SIZE, 1), bool)], [], full=True))
MATRIX = 4 * np.eye(SIZE) + np.random.default_rng(0).uniform(-0.5, 0.5, (SIZE, SIZE))
ONES, LAST = np.ones(SIZE), np.arange(SIZE) == SIZE - 1


def operator(matrix, inverse):
    return Operator([], lambda v: matrix @ v, preconditioner=lambda r: inverse @ r)


@jax.jit
def solve(matrix, inverse, rhs):
    return PLAN.factor(operator(matrix, inverse)).solve(rhs)


@pytest.mark.as_shipped
def test_rows_of_any_units():
    units = 10 ** np.random.default_rng(1).uniform(-100, 100, SIZE)
    x = solve(units[:, None] * MATRIX, np.diag(1 / units), units * (MATRIX @ ONES))
    assert_allclose(x, 1, rtol=1e-9)


@pytest.mark.parametrize("size", [1e-200, 1e200, 0])
def test_right_hand_sides_of_any_size(size):
    assert_allclose(solve(MATRIX, np.eye(SIZE), MATRIX @ ONES * size), size, rtol=1e-9)


def test_tiny_unknowns_beside_large_ones():
    matrix, x = MATRIX.copy(), np.where(np.arange(SIZE) < 10, 1e-20, 1e7) * np.linspace(1, 2, SIZE)
    matrix[:10, 10:] = 0
    assert_allclose(solve(matrix, np.eye(SIZE), matrix @ x), x, rtol=1e-8)


@pytest.mark.parametrize(("unit", "unknown"), [(1, 1), (1e-30, 1), (1, 1e-30)])
def test_a_preconditioner_that_loses_an_unknown(unit, unknown):
    matrix = np.where(LAST[:, None], unit * LAST[None], MATRIX)
    x = np.where(LAST, unknown, 1)
    assert np.isnan(solve(matrix, np.diag(~LAST * 1.0), matrix @ x)).all()
    assert_allclose(solve(matrix, np.diag(1 / matrix.diagonal()), matrix @ x), x, rtol=1e-8)


def test_an_exact_preconditioner_does_not_hide_negative_curvature():
    matrix = np.diag(np.where(LAST, -1e3, np.linspace(1, 2, SIZE)))

    @jax.jit
    def attempt(shift):
        factors, definite = PLAN.factor_definite(operator(matrix, np.linalg.inv(matrix)), shift)
        return factors.solve(jnp.ones(SIZE)), definite

    assert not attempt(0 * ONES)[1]
    x, definite = attempt(1001 * ONES)
    assert definite
    assert_allclose(x, 1 / (matrix.diagonal() + 1001), atol=1e-10)


def test_an_iteration_that_stalls_gives_up_at_once():
    def shift(x):
        return jnp.roll(x, 1)

    equation = LinearSystem(shift, lambda r: r, jnp.ones(100), lambda x: (shift(x), abs(shift(x))))
    method = Limits(None, 40, 500).method(definite=False)
    result = jax.jit(lambda rhs: solve_checked(equation, method, rhs, 1e-10, 500))(np.eye(100)[0])
    assert np.isnan(result.x).all()
    assert result.iterations == 40


def test_reports_failure_and_takes_a_preconditioner():
    n = 20_000  # beyond the limit of the dense solver
    weights = jnp.geomspace(1, 1e8, n)

    def residual(x, e, load):
        rows = weights * (x + 0.1 * jnp.roll(x, 1) ** 3 + 0.1 * x.mean() - load)
        return e @ jnp.roll(rows, 77)

    problem, options = jn.Problem(residual, jn.Euclidean()), {"restart": 10, "max_restarts": 3}
    load = np.linspace(0, 1, n)
    with pytest.raises(jn.SolveError, match="Krylov solver failed"):
        jn.solve(problem, np.zeros(n), load, linear_solver=jn.Krylov(**options))
    solver = jn.Krylov(lambda x, r, args: jnp.roll(r, -77) / weights, **options)
    x = jn.solve(problem, np.zeros(n), load, linear_solver=solver).value
    assert_allclose(x + 0.1 * np.roll(x, 1) ** 3 + 0.1 * x.mean(), load, atol=1e-12)
