"""Nodes that every row lists, solved by bordering."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import segments

import jaxnewton as jn
from jaxnewton.linalg import Operator, Pattern, Stencil, choose_plan
from jaxnewton.linalg.chain import ChainPlan

COUNT = 41


def pattern_with(hubs):
    """A chain of nodes with two unknowns, and hubs in a group of their own or at its end."""
    chain, same = segments(COUNT), np.zeros((COUNT - 1, 1), int)
    if hubs == "apart":
        free = [np.array([[True, False, True]]), np.ones((COUNT, 2), bool)]
        tables = [[same, chain], [same[:1], None], [None, np.array([[3]])]]
    else:
        free = [np.ones((COUNT + 2, 2), bool)]
        tables = [[np.hstack([same + COUNT + 1, chain, same + COUNT])]]
    free[-1][5, 0] = False
    return Pattern(free, [Stencil(nodes, nodes) for nodes in tables])


def dense(pattern, entries):
    matrix = np.diag(1.0 * ~pattern.is_free)
    matrix[np.ix_(pattern.is_free, pattern.is_free)] = pattern.to_scipy(entries).toarray()
    return matrix


def random_entries(pattern, rng):
    masks = [pattern.is_free[pattern.unknowns(stencil.rows)] for stencil in pattern.stencils]
    return [rng.normal(size=(*m.shape, m.shape[1])) * m[:, None] * m[:, :, None] for m in masks]


@pytest.mark.parametrize(("hubs", "solver"), [("apart", None), ("within", jn.SparseDirect())])
def test_agrees_with_dense_algebra(hubs, solver):
    pattern, rng = pattern_with(hubs), np.random.default_rng(0)
    plan = choose_plan(pattern, solver)
    assert isinstance(plan.inner, ChainPlan) == (solver is None)

    @jax.jit
    def solutions(entries, rhs, shift):
        operator = Operator(entries, None)
        definite, flag = plan.factor_definite(operator, shift * pattern.is_free.astype(float))
        factors = plan.factor(operator, transpose=hubs == "within"), definite
        return [own.release(own.solve(rhs)) for own in factors], flag

    for _ in range(5):
        entries, rhs = random_entries(pattern, rng), rng.normal(size=pattern.size) * pattern.is_free
        matrix = dense(pattern, entries)
        symmetric = (matrix + matrix.T) / 2
        least = -np.linalg.eigvalsh(symmetric)[0]
        (general, definite), flag = solutions(entries, rhs, 1.001 * least)
        expected = np.linalg.solve(matrix.T if hubs == "within" else matrix, rhs)
        assert_allclose(
            general, expected, atol=1e-10 * np.linalg.cond(matrix) * abs(expected).max()
        )
        assert_allclose(
            (symmetric + np.diag(1.001 * least * pattern.is_free)) @ definite, rhs, atol=1e-10
        )
        assert flag
        assert not solutions(entries, rhs, 0.999 * least)[1]


def neumann(count):
    """−u'' + level = f with mean u = mean. Without its border the matrix is exactly singular."""
    t = np.linspace(0, 1, count)

    def element(x, e, f, mean):
        u, v, h = x["u"], e["u"], 1 / (count - 1)
        balance = (u[1] - u[0]) * (v[1] - v[0]) / h + h * (x["level"][0] - f) @ v / 2
        return balance + h * (u.mean() - mean) * e["level"][0]

    nodes = {"u": segments(count), "level": np.zeros(count - 1, int)}
    term = jn.Term(element, nodes, (3 + np.cos(np.pi * t))[segments(count)])
    exact = np.cos(np.pi * t) / (2 * (count - 1) * np.sin(np.pi / (2 * count - 2))) ** 2
    problem = jn.Problem(term, {"u": jn.Euclidean(), "level": jn.Euclidean()})
    return problem, {"u": 0 * t, "level": 0.0}, exact


@pytest.mark.parametrize(
    ("count", "solver"),
    [
        (2**16 + 1, None),
        pytest.param(65, jn.SparseDirect(), marks=pytest.mark.slow),
        pytest.param(65, jn.CyclicReduction(), marks=pytest.mark.slow),
        pytest.param(65, jn.Krylov(), marks=pytest.mark.slow),
    ],
    ids=["chain", "sparse", "cyclic", "Krylov"],
)
@pytest.mark.as_shipped
def test_a_pure_neumann_problem(count, solver):
    problem, start, exact = neumann(count)
    solution = jn.solve(problem, start, 2.0, linear_solver=solver)
    assert solution.steps <= 3
    assert_allclose(solution.value["u"], 2 + exact, atol=1e-11)
    assert_allclose(solution.value["level"], 3, rtol=1e-12)


@pytest.mark.slow
def test_derivatives_pass_the_border():
    problem, start, _ = neumann(65)
    slope = jax.grad(
        lambda mean: jnp.sum(jn.solve(problem, start, mean, fallback=False).value["u"])
    )
    assert_allclose(slope(2.0), 65)
