"""The Newton matrix, and the ways to state a problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    arc,
    assert_quadratic,
    elastic,
    geodesic_plain,
    geodesic_terms,
    segments,
    steps_of,
)

import jaxnewton as jn
from jaxnewton.linalg.chain import ChainPlan
from jaxnewton.system import prepare
from problems import geodesic

N = 8
START, H, ENDS = arc(N)
AWAY = START + 0.2 * np.random.default_rng(0).normal(size=START.shape)
AWAY /= np.linalg.norm(AWAY, axis=1, keepdims=True)


@pytest.fixture(scope="module")
def reference():
    return jn.solve(*geodesic_terms(N), 3.0)


def dense(system):
    return system.matrix.toarray() if hasattr(system.matrix, "toarray") else system.matrix


def twisted(y, y_new, e):
    """A transport with torsion: project, and turn about the normal as the height changes."""
    projected, angle = e - y_new * (y_new @ e), 0.1 * (y_new[2] - y[2])
    return jnp.cos(angle) * projected + jnp.sin(angle) * jnp.cross(y_new, projected)


def by_hand(y, delta, phi):
    """F(γ)φ, and the paper's F(γ)(P'(γ)δγ φ) + F'(γ)δγ φ."""

    def rotated(a):
        return np.column_stack([-a[:, 1], a[:, 0], 0 * a[:, 0]])

    def form(curve, force, test):
        return np.vdot(np.diff(curve, axis=0), np.diff(test, axis=0)) / H + H * np.vdot(force, test)

    def dot(a, b):
        return np.sum(a * b, axis=1, keepdims=True)

    r = dot(y[:, :2], y[:, :2])
    omega = 3 * y[:, 2:] / r * rotated(y)
    slope = 3 * (delta[:, 2:] / r - 2 * y[:, 2:] * dot(y[:, :2], delta[:, :2]) / r**2)
    omega_prime = slope * rotated(y) + 3 * y[:, 2:] / r * rotated(delta)
    projection_prime = -y * dot(delta, phi) - delta * dot(y, phi)
    return form(y, omega, phi), form(y, omega, projection_prime) + form(delta, omega_prime, phi)


@pytest.mark.parametrize(
    "problem",
    [
        geodesic_plain(N)[0],
        geodesic_plain(N, coupling=1)[0],
        geodesic_plain(N, coupling=3)[0],
        geodesic_plain(N, coupling=segments(N + 2))[0],
        geodesic_terms(N)[0],
        geodesic.build(N)[0],
    ],
    ids=["plain", "bandwidth", "wide", "edges", "terms", "weak form"],
)
@pytest.mark.as_shipped
def test_every_statement_gives_the_hand_formula_and_the_same_steps(problem, reference):
    system = jn.linearize(problem, AWAY, 3.0)
    basis = [np.asarray(system.tangent(c)) for c in np.eye(2 * N)]
    assert_allclose(system.rhs, [by_hand(AWAY, phi, phi)[0] for phi in basis], atol=1e-12)
    expected = [[by_hand(AWAY, delta, phi)[1] for delta in basis] for phi in basis]
    assert_allclose(dense(system), expected, atol=1e-12)
    c = np.arange(2.0 * N)
    assert_allclose(system.action(c), expected @ c, atol=1e-11)
    assert_allclose(system.coordinates(system.tangent(c)), c, atol=1e-13)

    solution = jn.solve(problem, START, 3.0)
    assert_allclose(solution.value, reference.value, atol=1e-13)
    assert_allclose(steps_of(solution), steps_of(reference), atol=1e-13)


def test_another_transport_changes_the_matrix_but_not_the_solution(reference):
    problem, _ = geodesic_terms(N, transport=twisted)
    usual = jn.linearize(geodesic_terms(N)[0], AWAY, 3.0)
    assert abs(dense(jn.linearize(problem, AWAY, 3.0)) - dense(usual)).max() > 0.1
    solution = jn.solve(problem, START, 3.0)
    assert_allclose(solution.value, reference.value, atol=1e-13)
    assert_quadratic(solution)

    # θ uses that transport too.
    system = jn.linearize(problem, START, 3.0)
    step = system.tangent(np.linalg.solve(dense(system), -system.rhs))
    new = jax.vmap(jn.Sphere(3).retract)(START, step)
    tests = [jax.vmap(twisted)(START, new, system.tangent(c)) for c in np.eye(2 * N)]
    residual = [by_hand(np.asarray(new), 0 * START, np.asarray(e))[0] for e in tests]
    simplified = system.tangent(np.linalg.solve(dense(system), residual))
    lengths = [np.linalg.norm(v, axis=1).max() for v in (simplified, step)]
    assert_allclose(solution.history.theta[0], lengths[0] / lengths[1], rtol=1e-10)


@pytest.mark.parametrize(
    "solver", [None, jn.DenseLU(), jn.Krylov()], ids=["chain", "dense", "Krylov"]
)
def test_scaling_the_residual_leaves_the_iterates_unchanged(solver, reference):
    def scaled(x, e, _, factor):
        return factor * elastic(x, e, H, 3.0)

    problem = jn.Problem(jn.Term(scaled, segments(N + 2)), jn.Sphere(3), fixed=ENDS)
    for factor in (1e-20, 1e20):
        solution = jn.solve(problem, START, factor, linear_solver=solver)
        assert_allclose(steps_of(solution), steps_of(reference), atol=1e-10)
        assert_allclose(solution.value, reference.value, atol=1e-13)


def test_a_shuffled_numbering_is_still_a_chain(reference):
    place = np.random.default_rng(1).permutation(N + 2)
    back = np.argsort(place)
    term = jn.Term(elastic, place[segments(N + 2)], np.full(N + 1, H))
    problem = jn.Problem(term, jn.Sphere(3), fixed=ENDS[back])
    plan = prepare(problem, START[back], 3.0).system.plan
    assert isinstance(plan, ChainPlan)
    assert plan.layout.unknown_at.shape == (N, 2)
    assert_allclose(jn.solve(problem, START[back], 3.0).value[place], reference.value, atol=1e-13)


def test_a_closed_loop_is_a_chain():
    count = 60
    t = np.linspace(0, 2 * np.pi, count, endpoint=False)
    ring = np.column_stack([np.arange(count), np.roll(np.arange(count), -1)])

    def springs(x, e, load, _):
        return (x[1] - x[0]) * (e[1] - e[0]) + (x[0] - load) * e[0]

    problem = jn.Problem(jn.Term(springs, ring, np.cos(t)), jn.Euclidean())
    assert prepare(problem, 0 * t, None).system.plan.layout.unknown_at.shape[1] == 2
    assert_allclose(jn.solve(problem, 0 * t).value, np.cos(t) / (3 - 2 * np.cos(t[1])), atol=1e-14)


@pytest.mark.parametrize(
    "coupling", [0, segments(N + 2)[np.arange(N + 1) != 4]], ids=["band", "edge"]
)
def test_a_wrong_coupling_is_reported(coupling):
    problem, _ = geodesic_plain(N, coupling=coupling)
    solution = jn.solve(problem, START, 3.0, throw=False)
    assert solution.status is jn.Status.WRONG_COUPLING
    assert_allclose(solution.value, START, atol=1e-15)
    for function in (jn.solve, jn.linearize):
        with pytest.raises(ValueError, match="coupling"):
            function(problem, START, 3.0)


def test_a_coupling_that_turns_wrong_on_the_way_is_reported():
    def residual(x, e, _):
        return e @ (x - 2) + e[0] * jnp.maximum(x[5] - 1, 0)

    solution = jn.solve(jn.Problem(residual, jn.Euclidean(), coupling=1), np.zeros(8), throw=False)
    assert solution.status is jn.Status.WRONG_COUPLING
    assert solution.steps == 2


def test_products_with_coupling_node_axes_and_fixed_entries():
    def residual(x, e, _):
        grid, direction = x
        return jnp.vdot(grid**3 - 8, e[0]) + jnp.vdot(
            direction[:, :2] - grid.reshape(4, 2) / 10, e[1][:, :2]
        )

    fixed = np.arange(8).reshape(2, 2, 2) == 3
    manifold = (jn.Euclidean(2), jn.Sphere(3))
    problem = jn.Problem(residual, manifold, twisted, fixed=(fixed, None), coupling=0)
    grid, direction = jn.solve(problem, (np.ones((2, 2, 2)), [[0, 0, 1]] * 4)).value
    assert_allclose(grid, np.where(fixed, 1, 2))
    assert_allclose(direction[:, :2], grid.reshape(4, 2) / 10)


def test_a_vector_field_takes_the_steps_of_the_riemannian_hessian():
    A = np.diag([1.0, 2, 4, 7]) + 0.3
    problems = [
        jn.Problem.from_vector_field(lambda x, A: A @ x - (x @ A @ x) * x, jn.Sphere(4)),
        jn.Problem.from_energy(lambda x, A: x @ A @ x / 2, jn.Sphere(4)),
    ]
    x = start = np.array([0.1, 0.2, 0.9, 0.3]) / 0.95**0.5
    lengths = []
    for _ in range(3):
        P = np.eye(4) - np.outer(x, x)
        step = np.linalg.solve(P @ (A - (x @ A @ x) * np.eye(4)) @ P + np.outer(x, x), -P @ A @ x)
        lengths.append(np.linalg.norm(step))
        x = (x + step) / np.linalg.norm(x + step)
    for problem in problems:
        assert_allclose(
            steps_of(jn.solve(problem, start, A, damping=None))[:3], lengths, atol=1e-13
        )


def test_options_of_the_loop(capfd):
    problem = jn.Problem(lambda x, e, _: e @ jnp.arctan(x - 1), jn.Euclidean())
    options = {"damping": jn.AffineCovariant(alpha=0.1), "norm": jnp.linalg.norm, "atol": 1e-2}
    solution = jax.jit(lambda x: jn.solve(problem, x, verbose=True, **options))(
        np.array([4.0, 3.0])
    )
    jax.effects_barrier()
    assert solution.history.alpha[0] == 0.1
    assert_allclose(solution.history.step_norm[0], np.hypot(10 * np.arctan(3), 5 * np.arctan(2)))
    assert 1e-8 < steps_of(solution)[-1] <= 1e-2
    rows = capfd.readouterr().out.splitlines()
    assert [int(row.split()[1]) for row in rows] == list(range(1, solution.steps + 1))


def test_a_branch_takes_a_chains_entries_as_they_are_stored():
    system, x, args = prepare(*geodesic.build(10), 3.0).inputs

    def bound_if(wanted, x):
        rhs, matrix, _ = system.linearize(x, args)
        return jax.lax.cond(wanted, matrix.bound, jnp.abs, rhs)

    program = jax.jit(bound_if).lower(True, x).as_text("hlo")
    operands = [line for line in program.splitlines() if " tuple(" in line and "cond" in line]
    assert any("f64[16,11]" in line for line in operands)
    assert not any("f64[11,4,4]" in line for line in operands)
