"""Hard verdicts: far from the start, beside a barrier, and at the end of the precision."""

import pickle
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import skfem
from numpy.testing import assert_allclose
from support import ends, output_of, python, segments

import jaxnewton as jn
from jaxnewton import fem
from jaxnewton.linalg import lowest_eigenpairs
from jaxnewton.linalg._inertia import shifted_inertia

SINE = jn.Problem(lambda x, e, level: (jnp.sin(x) - level) * e, jn.Euclidean())


def energy(function, *shape, **options):
    return jn.Problem.from_energy(function, jn.Euclidean(*shape), **options)


def loads(branch):
    return [event.parameter for event in branch.events]


@pytest.mark.parametrize("start", [np.pi / 2, np.pi / 2 + 1e-9, -np.pi / 2])
def test_a_leap_from_a_flat_start_is_no_root(start):
    for level in np.linspace(-0.9, 0.9, 7):
        assert_allclose(np.sin(jn.solve(SINE, start, level).value), level, atol=1e-11)
    assert not jn.solve(SINE, start, 2.0, throw=False).converged


def test_running_away_is_named():
    statuses = {jn.solve(SINE, np.pi / 2, a, damping=None, throw=False).status for a in (0.3, 2.0)}
    assert jn.Status.UNRESOLVED in statuses
    assert jn.Status.CONVERGED not in statuses


def test_unknowns_that_really_are_large():
    def residual(x, e, _):
        return e @ jnp.array([x[0] - 1e15 / 3, x[1] - x[0] ** 2 / 7, x[2] - x[1] / 11])

    found = jn.solve(jn.Problem(residual, jn.Euclidean(3)), np.zeros(3), damping=None).value
    assert_allclose(found, [1e15 / 3, 1e30 / 63, 1e30 / 693], rtol=1e-15)
    assert_allclose(
        np.sin(jn.solve(SINE, 2e9 * np.pi, 0.3).value), 0.3, atol=4 * np.spacing(2e9 * np.pi)
    )


def test_hysteresis():
    spring, x, way = energy(lambda x, load: (x * x - 1) ** 2 / 4 - load * x), -1.0, []
    for load in [0.0, 0.2, 0.384, 0.386, 0.0, -0.384, -0.386]:  # the folds are at ±0.3849
        way.append(x := jn.minimize(spring, x, load).value)
        assert_allclose(x**3 - x, load, atol=1e-14)
    assert np.sign(way).tolist() == [-1, -1, -1, 1, 1, 1, -1]


def test_a_start_at_a_shallow_minimum_stays():
    tilted = energy(lambda x, _: -jnp.cos(x) - 0.9 * x)
    for turns in (0, 3):
        start = np.arcsin(0.9) + 2 * np.pi * turns
        assert_allclose(jn.minimize(tilted, start).value, start, rtol=1e-14)


def test_a_membrane_falls_onto_a_stiff_floor():
    count = 101
    floor = -0.05 - (np.linspace(-1, 1, count) ** 2) / 4
    terms = [
        jn.Term(lambda u, *_: count * (u[1] - u[0]) ** 2 / 2, segments(count)),
        jn.Term(
            lambda u, low, _: (4 * u[0] + 1e12 * jnp.minimum(u[0] - low, 0) ** 2) / count,
            np.arange(count),
            floor,
        ),
    ]
    solution = jn.minimize(energy(terms, fixed=ends(count)), np.zeros(count))
    slopes = np.diff(np.eye(count)[:, 1:-1], axis=0) * count**0.5
    pull = np.linalg.lstsq(slopes.T, np.full(count - 2, -4 / count), rcond=None)[0]
    exact = scipy.optimize.lsq_linear(slopes, pull, (floor[1:-1], np.inf), method="bvls").x
    assert_allclose(solution.value[1:-1], exact, atol=1e-9)
    assert solution.steps < 40


def column(cells, dtype):
    space = fem.Space(
        skfem.MeshLine(np.linspace(0, 1, cells + 1)), jn.Euclidean(), fixed="boundary"
    )
    problem = fem.energy(lambda u, _, load: u.grad @ u.grad / 2 + load * jnp.cos(u.value), space)
    return problem, np.zeros(cells + 1, dtype)


def test_a_fine_column_buckles_in_float32():
    problem, straight = column(600, np.float32)
    assert jn.stability(problem, straight, 15.0).kind == "saddle"
    tilt = scipy.optimize.brentq(
        lambda a: 2 * scipy.special.ellipk(np.sin(a / 2) ** 2) - 15**0.5, 0, 3
    )
    assert_allclose(abs(jn.minimize(problem, straight, 15.0).value).max(), tilt, rtol=0.01)
    with pytest.warns(RuntimeWarning, match="moved the events.*jax_enable_x64"):
        branch = jn.follow_branch(problem, straight, (0, 45))
    assert_allclose(loads(branch), np.array([1, 4]) * np.pi**2, rtol=0.02)
    assert (branch.unstable == np.searchsorted(loads(branch), branch.parameter)).all()


def test_where_the_precision_cannot_decide_it_says_so():
    problem, straight = column(8_000, np.float32)
    verdict = jn.stability(problem, straight, 15.0)
    assert verdict.kind == "degenerate"
    assert "float64" in verdict.message
    with pytest.warns(RuntimeWarning, match="singular to round-off.*jax_enable_x64"):
        assert "late or missed" in jn.follow_branch(problem, straight, (0, 45)).message


RAYLEIGH = jn.Problem.from_energy(lambda x, A: x @ A @ x, jn.Sphere(3))


def test_no_critical_point_far_from_the_origin():
    washboard = jn.Problem.from_energy(lambda x, tilt: tilt * x - jnp.cos(x), jn.Euclidean())
    for x in 1e4 + np.linspace(0, 6, 13):
        assert jn.stability(washboard, x, 2.0).kind == "not critical"
    assert jn.stability(washboard, 3000 * np.pi - np.pi / 6 + 0.01, 0.5).is_minimum


def test_stability_gives_the_way_down():
    A = np.diag([1.0, 2, 4])
    kind, eigenvalues = found = jn.stability(RAYLEIGH, [0, 0, -1], A)
    assert (kind, eigenvalues.tolist()) == ("saddle", [-6, -4])
    assert_allclose(abs(found.vectors), np.eye(2, 3), atol=1e-15)
    assert jn.stability(RAYLEIGH, [0, 0.02, 0.9996**0.5], A).kind == "not critical"


def test_a_symmetry_shows_at_a_point_that_is_only_close():
    hat = energy(lambda x, _: (x @ x - 1) ** 2, 2)
    for radius in (1, 1 + 1e-6, 1 - 1e-6):
        for angle in (0, 0.7):
            x = radius * np.array([np.cos(angle), np.sin(angle)])
            assert jn.stability(hat, x).kind == "degenerate"


def test_a_hidden_constant_leaves_no_derivative_of_one_minimum_among_many():
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]

    def first(A):
        return jn.minimize(RAYLEIGH, np.eye(3)[0], A).value[0]

    matrices = np.stack([turn @ np.diag([c, c, c + 1]) @ turn.T for c in (0, 100, 1e4)])
    assert np.isnan(jax.jit(jax.vmap(jax.grad(first)))(matrices)).any(axis=(1, 2)).all()


def test_the_energy_and_its_derivatives():
    problem = energy(lambda x, p: x**4 / 4 - p * x)  # at the minimum, −¾ p^(4/3)
    assert_allclose(jn.minimize(problem, 1.0, 8.0).energy, -12)
    assert_allclose(jn.follow_path(problem, 1.0, np.array([1.0, 8])).energy, [-0.75, -12])
    slope = jax.grad(lambda p: jn.solve(problem, 1.0, p, fallback=False).energy)
    assert_allclose(jax.jit(jax.value_and_grad(slope))(8.0), [-2, -1 / 12])
    assert jn.solve(SINE, 0.0, 0.3).energy is None


def laplacian(n):
    return scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)).tolil()


def test_eigenvalues_repeated_free_and_beside_an_isolated_one():
    free, isolated = laplacian(400), laplacian(400)
    free[0, 0] = free[-1, -1] = 1
    isolated[200, 200] = -500
    for matrix in (scipy.sparse.kron(free, np.eye(3)), isolated, 1e11 * free):
        matrix = scipy.sparse.csc_array(matrix)
        values, vectors = lowest_eigenpairs(matrix, 7)
        error = 1e-13 * abs(matrix).max()
        assert_allclose(values, np.linalg.eigvalsh(matrix.toarray())[:7], rtol=0, atol=error)
        assert_allclose(matrix @ vectors, vectors * values, rtol=0, atol=100 * error)
        assert_allclose(vectors.T @ vectors, np.eye(7), atol=1e-10)


@pytest.mark.parametrize("mass", [0, 1e-12, 1e-3])
def test_the_inertia_of_a_mixed_matrix(mass):
    """[[M, K], [K, 0]] has as many negative eigenvalues as positive ones."""
    line, identity = laplacian(63), scipy.sparse.eye_array(63)
    stiffness = scipy.sparse.kron(line, identity) + scipy.sparse.kron(identity, line)
    corner = mass * scipy.sparse.eye_array(63**2)
    matrix = scipy.sparse.block_array([[corner, stiffness], [stiffness, None]])
    assert shifted_inertia(matrix)(0).negative == 63**2


def test_max_step_and_crossings_that_cancel():
    window = energy(lambda x, p: x**4 + (p * p - 0.01) * x**2)
    assert_allclose(loads(jn.follow_branch(window, 0.0, (-20, 31))), [-0.1, 0.1], atol=1e-6)
    steps = np.diff(jn.follow_branch(window, 0.0, (1, 3), max_step=0.004).parameter)
    assert_allclose(steps.max(), 0.008)
    with pytest.raises(ValueError, match="max_step"):
        jn.follow_branch(window, 0.0, (1, 3), max_step=0)


def test_a_fold_close_to_a_branch_point():
    problem = energy(lambda x, p: x**6 / 6 - x**4 / 10 + (1 - p) * x**2 / 2)
    (fork,) = jn.follow_branch(problem, 0.0, (0, 500)).events
    assert_allclose(loads(jn.follow_branch(problem, fork, (0, 500))), [0.96], rtol=1e-6)


def test_each_direction_of_a_double_branch_point():
    problem = energy(lambda x, p: jnp.sum(np.array([1.0, 2]) * x**4 / 4 + (1 - p) * x**2 / 2), 2)
    (fork,) = jn.follow_branch(problem, np.zeros(2), (0, 3)).events
    tips = [jn.follow_branch(problem, way, (0, 3)).value[-1] for way in fork.directions]
    assert_allclose(np.abs(tips), [[2**0.5, 0], [0, 1]], atol=1e-12)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_the_basis_of_a_sphere_has_one_orientation(n):
    points = jn.Sphere(n).random_point(jax.random.key(0), 40)
    frames = np.concatenate([jax.vmap(jn.Sphere(n).basis)(points), points[:, None]], axis=1)
    assert_allclose(np.linalg.det(frames), 1)


def test_messages_advise_only_what_exists():
    large = energy(lambda x, _: x @ x)
    for function in (jn.stability, jn.linearize):
        with pytest.raises(ValueError, match="coupling") as caught:
            function(large, np.zeros(10_001))
        assert "linear_solver" not in str(caught.value)
    quartic = energy(lambda x, p: x**4 / 4 - p * x)
    assert "fallback" not in jn.minimize(quartic, 1e3, 1.0, max_steps=1, throw=False).message
    assert "fallback" in jn.solve(quartic, 1e3, 1.0, max_steps=1, throw=False).message


def test_bad_input_shows_as_a_solve_error():
    with pytest.raises(ValueError, match="manifold") as caught:
        jn.solve(RAYLEIGH, np.ones(3), np.eye(3))
    assert traceback.format_exception_only(caught.value)[0].startswith("jaxnewton.SolveError: ")
    copy = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(copy, ValueError)
    assert copy.solution.status is jn.Status.OFF_MANIFOLD


AFTER_THE_MAIN_THREAD = """
import threading, jaxnewton as jn
from support import geodesic_terms

def work():
    threading.main_thread().join()
    print(jn.solve(*geodesic_terms(8), 3.0, linear_solver=jn.SparseDirect()).status)

threading.Thread(target=work).start()
"""


def test_a_sparse_solve_outlives_the_main_thread():
    assert output_of(python("-c", AFTER_THE_MAIN_THREAD)).split()[-1] == "converged"
