"""Every linear solver against NumPy's dense LU, on seeded random structures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from support import each_solver, segments

import jaxnewton as jn
from jaxnewton.linalg import Operator, Pattern, Stencil, lowest_eigenpairs
from jaxnewton.linalg._dense import cholesky, pivoted_lu
from jaxnewton.linalg.chain import _natural
from problems import harmonic_map

each_driver = pytest.mark.parametrize(
    "driver", [jax.jit, np.errstate(all="ignore")], ids=["jit", "eager"]
)


def structures(rng):
    def free(count, width):
        return rng.random((count, width)) > 0.1

    def square(*nodes):
        return Stencil(nodes, nodes)

    chain = segments(13)
    ring = rng.permutation(13)[np.vstack([chain, [12, 0]])]
    graph = [square(rng.integers(0, 12, (20, 3))), square(np.arange(12)[:, None])]
    return {
        "chain": Pattern([free(13, 2)], [square(chain)]),
        "mixed": Pattern([free(13, 3), free(12, 1)], [square(chain, np.arange(12)[:, None])]),
        "ring": Pattern([free(13, 1)], [square(ring)]),
        "graph": Pattern([free(12, 2)], graph),
    }


def random_system(pattern, rng, zero_diagonal):
    """Entries for the pattern, and their dense sum. A zero diagonal forces pivoting."""
    entries, matrix = [], np.diag(~pattern.is_free * 1.0)
    for stencil in pattern.stencils:
        rows, columns = (
            pattern.unknowns(stencil.rows)[:, :, None],
            pattern.unknowns(stencil.columns)[:, None],
        )
        kept = (
            pattern.is_free[rows] & pattern.is_free[columns] & ~(zero_diagonal & (rows == columns))
        )
        entries.append(rng.normal(size=kept.shape) * kept)
        np.add.at(matrix, (rows, columns), entries[-1])
    return entries, matrix


def solve_with(plan, transpose=False, driver=jax.jit):
    @driver
    def solve(entries, matrix, rhs):
        factors = plan.factor(Operator(entries, Partial(jnp.matmul, matrix)), transpose)
        return factors.release(factors.solve(rhs))

    return solve


@each_solver
@pytest.mark.parametrize("structure", ["chain", "mixed", "ring", "graph"])
@each_driver
def test_agrees_with_dense_lu(solver, structure, driver):
    rng = np.random.default_rng(7)
    pattern = structures(rng)[structure]
    solver = jn.Krylov(restart=60) if isinstance(solver, jn.Krylov) else solver
    transpose = structure in ("mixed", "ring")
    solve, solved = solve_with(solver.plan(pattern), transpose, driver), 0
    for draw in range(20):
        entries, matrix = random_system(pattern, rng, zero_diagonal=draw % 2 == 1)
        if (condition := np.linalg.cond(matrix)) < 1e5:
            rhs = rng.normal(size=pattern.size) * pattern.is_free
            expected = np.linalg.solve(matrix.T if transpose else matrix, rhs)
            error = abs(solve(entries, matrix, rhs) - expected).max() / abs(expected).max()
            assert error < 1e-13 * condition
            solved += 1
    assert solved >= 8


def check_definite_factors(solver, pattern):
    rng, plan, free = np.random.default_rng(5), solver.plan(pattern), pattern.is_free
    entries, matrix = random_system(pattern, rng, zero_diagonal=False)
    matrix = (matrix + matrix.T) / 2
    lowest, rhs = np.linalg.eigvalsh(matrix[free][:, free])[0], rng.normal(size=len(free)) * free

    def attempt(shift):
        operator = Operator(entries, Partial(jnp.matmul, matrix))
        factors, definite = plan.factor_definite(operator, shift * free.astype(float))
        return factors.release(factors.solve(rhs)), factors.release(definite)

    shifts = np.array([-100, -1e-3, 1e-3, 1, np.nan]) - lowest
    with np.errstate(all="ignore"):
        eagerly = list(zip(*map(attempt, shifts), strict=True))
    expected = np.linalg.solve(matrix + np.diag(shifts[3] * free), rhs)
    for x, definite in jax.jit(jax.vmap(attempt))(shifts), eagerly:
        assert list(definite) == [False, False, True, True, False]
        assert_allclose(x[3], expected, atol=1e-8)


@each_solver
def test_definite_factors(solver):
    check_definite_factors(solver, structures(np.random.default_rng(7))["mixed"])


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jn.BlockTridiagonal(), jn.CyclicReduction()], ids=["LU", "QR"])
@pytest.mark.parametrize(("count", "width"), [(50, 1), (1, 3), (7, 2), (6, 9), (4, 20)])
def test_definite_factors_of_chains(solver, count, width):
    nodes = [segments(count) if count > 1 else np.zeros((1, 1), int)]
    check_definite_factors(
        solver, Pattern([np.ones((count, width), bool)], [Stencil(nodes, nodes)])
    )


@pytest.mark.parametrize("solver", [jn.BlockTridiagonal(), jn.CyclicReduction()], ids=["LU", "QR"])
@pytest.mark.parametrize(("count", "width"), [(1000, 1), (1, 3), (6, 16), (4, 40)])
def test_chains_are_backward_stable_whatever_the_row_units(solver, count, width):
    rng = np.random.default_rng(1)
    nodes = [segments(count) if count > 1 else np.zeros((1, 1), int)]
    pattern = Pattern([np.ones((count, width), bool)], [Stencil(nodes, nodes)])
    (entries,), matrix = random_system(pattern, rng, zero_diagonal=False)
    units, rhs = 10 ** rng.uniform(-15, 15, pattern.size), rng.normal(size=pattern.size)
    entries *= units[pattern.unknowns(nodes)][:, :, None]
    x = solve_with(solver.plan(pattern))([entries], matrix, units * rhs)
    assert abs(matrix @ x - rhs).max() < 1e-13 * abs(matrix).sum(axis=1).max() * abs(x).max()


@pytest.mark.parametrize("width", [1, 2, 3])
def test_the_natural_order_stands_only_where_it_is_stable(width):
    rng, nodes = np.random.default_rng(2), [segments(30)]
    pattern = Pattern([np.ones((30, width), bool)], [Stencil(nodes, nodes)])
    plan, rhs = jn.BlockTridiagonal().plan(pattern), rng.normal(size=pattern.size)
    solve = solve_with(plan)
    is_natural = jax.jit(lambda own: _natural.eliminate(plan.layout.assemble([own]))[1])
    for first_pivot in (10, 1e-9, 0):
        entries = rng.normal(size=(29, 2 * width, 2 * width)) + 10 * np.eye(2 * width)
        entries[0, 0, 0] = first_pivot
        matrix = pattern.to_scipy([entries]).toarray()
        assert is_natural(entries) == (first_pivot == 10)
        x = solve([entries], matrix, rhs)
        assert abs(matrix @ x - rhs).max() < 1e-13 * abs(x).max()


def test_lowest_eigenvalues_of_a_long_indefinite_chain():
    n = 20_000
    matrix = scipy.sparse.diags_array([-1, 2 - 5e-8, -1], offsets=[-1, 0, 1], shape=(n, n)).tocsc()
    exact = 4 * np.sin(np.arange(1, 4) * np.pi / (2 * n + 2)) ** 2 - 5e-8
    assert_allclose(lowest_eigenpairs(matrix, 3)[0], exact, rtol=1e-6)


def test_a_mesh_is_no_chain():
    problem, space = harmonic_map.build(140)
    with pytest.raises(ValueError, match="not a chain"):
        jn.solve(
            problem, space.interpolate(harmonic_map.exact), linear_solver=jn.BlockTridiagonal()
        )


@pytest.mark.parametrize(("count", "width"), [(2_000, 2), (2_001, 1)])
def test_a_long_chain_is_eliminated_from_both_ends(count, width):
    rng, nodes = np.random.default_rng(3), [segments(count)]
    pattern = Pattern([np.ones((count, width), bool)], [Stencil(nodes, nodes)])
    plan, x = jn.BlockTridiagonal().plan(pattern), rng.normal(size=pattern.size)
    solve = solve_with(plan)
    is_natural = jax.jit(lambda own: _natural.eliminate(plan.layout.assemble([own]))[1])
    for weak in (None, (0, 0, 0), (-1, width, width)):
        entries = rng.normal(size=(count - 1, 2 * width, 2 * width)) + 10 * np.eye(2 * width)
        if weak:
            entries[weak] = 1e-9
        assert is_natural(entries) == (weak is None)
        assert_allclose(
            solve([entries], None, pattern.to_scipy([entries]) @ x),
            x,
            atol=1e-13 if weak is None else 1e-11,
        )


def test_dense_factors_of_a_batch():
    rng = np.random.default_rng(4)
    roots, rhs = rng.normal(size=(3, 60, 120)), rng.normal(size=(5, 60))
    matrices = roots @ roots.mT

    def solve(matrix):
        return [jax.vmap(own)(rhs) for own in (pivoted_lu(matrix), cholesky(matrix)[0])]

    for x in jax.jit(jax.vmap(solve))(matrices):
        assert_allclose(x, np.linalg.solve(matrices, rhs.T).mT, atol=1e-14)
