"""minimize, against known minima."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import skfem
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support import each_solver_slowly, ends, segments, steps_of

import jaxnewton as jn
from jaxnewton import Status, fem
from jaxnewton.linalg.sparse import _backends
from jaxnewton.system import prepare
from problems import pose_graph, thomson

# Each has two unknowns. One compiled problem holds them all.
ENERGIES = {
    "well": lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2,
    "offset": lambda x: 1e12 + (x[0] ** 2 - 1) ** 2 + x[1] ** 2,
    "rosenbrock": lambda x: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2,
    "quartic": lambda x: x[0] ** 4 + (x[1] - 1) ** 4,
    "flat top": lambda x: x[0] ** 6 - 1.5 * x[0] ** 4 + x[1] ** 2,
    "trace": lambda x: (x[0] - 55.5) ** 2 + (x[1] ** 2 - 1e-22) ** 2,
    "hat": lambda x: (x @ x - 1) ** 2,
    "cubic": lambda x: x[0] ** 3 + x[1] ** 2,
    "linear": lambda x: x[0] + x[1] ** 2,
    "hill": lambda x: -x @ x,
    "decay": lambda x: jnp.exp(-x[0]) + x[1] ** 2,
    "attraction": lambda x: -1 / jnp.sqrt(x @ x),
    "logarithm": lambda x: x[1] ** 2 - jnp.log(x[0]),
    "tied": lambda x: 1e8 * (x[0] - x[1]) ** 2 - x[0],
    "root": lambda x: jnp.sqrt(x[0] - 9),
}
PLANE = jn.Problem.from_energy(
    lambda x, which: jax.lax.switch(which, list(ENERGIES.values()), x), jn.Euclidean(2)
)


def run(name, start):
    return jn.minimize(PLANE, np.array(start, float), list(ENERGIES).index(name), throw=False)


@pytest.mark.parametrize("start", [(0, 0), (1.3, 0.7), (0, 2), (1e-9, 0)], ids=str)
@pytest.mark.parametrize(
    ("name", "minimum"),
    [
        ("well", (1, 0)),
        ("offset", (1, 0)),
        ("rosenbrock", (1, 1)),
        ("quartic", (0, 1)),
        ("flat top", (1, 0)),
        ("trace", (55.5, 1e-11)),
    ],
)
def test_finds_the_minimum_to_round_off(name, minimum, start):
    solution = run(name, start)
    assert solution.converged
    errors = abs(abs(solution.value) - np.array(minimum, float))
    multiplicity = 3 if name == "quartic" else 1  # of the gradient's root
    assert (errors <= multiplicity * 1e-14 * np.where(minimum, minimum, 1e-2)).all()


@pytest.mark.parametrize("start", [(0, 0), (1.3, 0.7), (0.6, 0.8), (1, 0)], ids=str)
def test_a_circle_of_minima(start):
    solution = run("hat", start)
    assert solution.converged
    assert_allclose(np.linalg.norm(solution.value), 1, rtol=1e-14)


@pytest.mark.parametrize(
    "name", ["cubic", "linear", "hill", "decay", "attraction", "logarithm", "tied"]
)
def test_no_lower_bound(name):
    solution = run(name, (1.3, 0.7))
    assert solution.status is Status.UNBOUNDED
    assert "unbounded below" in solution.message


def test_what_cannot_be_minimised_is_named():
    assert run("root", (1, 1)).status is Status.NONFINITE_RESIDUAL
    assert run("cubic", (0, 0)).status is Status.UNBOUNDED
    with pytest.raises(ValueError, match="minimize needs an energy"):
        jn.minimize(jn.Problem(lambda x, e, _: x * e, jn.Euclidean()), 1.0)


def test_twelve_charges_form_an_icosahedron():
    problem, _ = thomson.build(12)
    edge = 1 / np.sin(2 * np.pi / 5)
    exact = 30 / edge + 30 / (edge * (1 + 5**0.5) / 2) + 6 / 2
    for seed in (*range(16), 97):  # the last arrives with a gradient just above round-off
        solution = jn.minimize(problem, thomson.build(12, seed)[1])
        assert_allclose(thomson.energy(solution.value), exact, rtol=1e-14)
        steps = steps_of(solution)
        assert ((steps < 1e-3) & (steps > 1e-9)).sum() <= 3  # no linear tail
        assert jn.minimize(problem, solution.value).steps == 1  # and none along the rotations


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_one_null_direction_whichever_sign_round_off_gives_it(dtype):
    rng = np.random.default_rng(0)
    bonds = rng.normal(size=11).astype(dtype)
    term = jn.Term(lambda x, bond, _: -bond * x[0] @ x[1], segments(12), bonds)
    spins = jn.Problem.from_energy(term, jn.Sphere(2))
    for angles in rng.uniform(0, 2 * np.pi, (100, 12)).astype(dtype):
        x = np.asarray(jn.minimize(spins, np.column_stack([np.cos(angles), np.sin(angles)])).value)
        assert_allclose(x[1:], np.sign(bonds)[:, None] * x[:-1], atol=1e4 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_solve_and_check_name_the_symmetry():
    problem, start = thomson.build(12)
    solution = jn.minimize(problem, start)
    failed = jn.solve(problem, solution.value, throw=False)
    assert failed.status is Status.SINGULAR
    for words in (failed.message, str(jn.check(problem, solution.value))):
        assert all(word in words for word in ("symmetry", "3 null directions", "minimize"))


def test_principal_components_from_a_saddle():
    def energy(X, _):
        return -jnp.trace(X.T @ np.diag(np.arange(1.0, 7)) @ X)

    X = jn.minimize(jn.Problem.from_energy(energy, jn.Stiefel(6, 2)), np.eye(6, 2)).value
    assert_allclose(X @ X.T, np.diag([0, 0, 0, 0, 1, 1]), atol=1e-14)


@each_solver_slowly
def test_the_long_arc_slips_to_the_short_one(solver):
    def arc(angle):
        t = np.linspace(0, angle, 30)
        return np.column_stack([np.cos(t), np.sin(t), 0 * t])

    term = jn.Term(lambda x, *_: jnp.sum((x[1] - x[0]) ** 2) / 2, segments(30))
    string = jn.Problem.from_energy(term, jn.Sphere(3), fixed=ends(30))
    solution = jn.minimize(string, arc(2 - 2 * np.pi), linear_solver=solver)
    assert solution.history.method[0] == "curvature"
    assert_allclose(solution.value, arc(2), atol=1e-13)


def test_under_jit_vmap_and_grad():
    def energy(x, p):
        return (x[0] ** 2 + p[1] * x[1] ** 2 - p[0]) ** 2 + (1 - p[1]) * x[1] ** 2

    def first(p):
        problem = jn.Problem.from_energy(energy, jn.Euclidean(2))
        return jn.minimize(problem, np.array([0.1, 0.2]), p).value[0]

    # The last has a circle of minima.
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(first)))(
        np.array([[4.0, 0], [9, 0], [4, 1]])
    )
    assert_allclose(values[:2], [2, 3], rtol=1e-15)
    assert_allclose(slopes[:, 0], [1 / 4, 1 / 6, np.nan])


@pytest.mark.slow
def test_a_director_field_from_noise():
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 33)] * 2)
    space = fem.Space(mesh, jn.Sphere(3), fixed="boundary")
    problem = fem.energy(lambda u, point, _: jnp.vdot(u.grad, u.grad) / 2, space)
    smooth = np.column_stack([space.points - 0.5, np.full(len(space.points), 0.2)])
    noisy = np.array([0, 0, 1]) + 0.3 * np.random.default_rng(0).normal(size=smooth.shape)
    smooth, noisy = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (smooth, noisy))
    solution = jn.minimize(problem, np.where(space.fixed[:, None], smooth, noisy))
    assert solution.steps <= 12
    assert_allclose(solution.value, jn.solve(problem, smooth).value, atol=1e-12)


@pytest.mark.slow
def test_a_pose_graph_against_scipy():
    data = pose_graph.survey(25)
    x = jn.minimize(pose_graph.build(data), pose_graph.odometry(data)).value

    def misfits(unknowns):
        shifts, turns = np.pad(unknowns.reshape(2, -1, 3), ((0, 0), (1, 0), (0, 0)))
        r, R = data.truth["r"] + shifts, data.truth["R"] @ Rotation.from_rotvec(turns).as_matrix()
        a, b = data.edges.T
        moved = r[b] - r[a] - np.einsum("eij,ej->ei", R[a], data.shifts)
        return np.append(
            moved / pose_graph.SIGMA_T, (R[b] - R[a] @ data.turns) / 2**0.5 / pose_graph.SIGMA_R
        )

    fit = scipy.optimize.least_squares(misfits, np.zeros(6 * 24), ftol=1e-14, xtol=1e-14)
    assert_allclose(pose_graph.energy(data, x), 2 * fit.cost, rtol=1e-10)


def test_rounds_with_old_factors_follow_a_curved_valley():
    assert run("rosenbrock", (-1.2, 1)).steps <= 14  # Newton's method alone takes about 20


def test_a_minimum_among_many_needs_few_factorisations(monkeypatch):
    factored, factor = [], _backends._rslab
    monkeypatch.setattr(_backends, "_rslab", lambda *a: factored.append(1) or factor(*a))
    ring = jn.Term(lambda x, *_: -x[0] @ x[1], (np.arange(12)[:, None] + [0, 1]) % 12)
    problem = jn.Problem.from_energy(ring, jn.Sphere(2))
    for angles in 0.1 * np.random.default_rng(0).normal(size=(20, 12)):
        start = np.column_stack([np.cos(angles), np.sin(angles)])
        solution = jn.minimize(problem, start, linear_solver=jn.SparseDirect())
        assert_allclose(solution.value[1:], solution.value[:-1], atol=4e-15)
        assert steps_of(solution)[-1] < 1e-5
    assert len(factored) <= 20 * 8


def test_the_connection_on_a_sphere_is_the_normal_force():
    weights, x = np.array([1.0, 2, 4]), np.array([[0.6, 0, 0.8], [0, 1, 0]])
    term = jn.Term(lambda y, *_: y[0] @ (weights * y[0]), np.arange(2))
    system, points, args = prepare(jn.Problem.from_energy(term, jn.Sphere(3)), x, None).inputs
    sums = jax.jit(lambda x: system.connection(x, args))(points)
    assert_allclose(sums, np.repeat(2 * x**2 @ weights, 2), rtol=1e-14)


@pytest.mark.as_shipped
def test_a_flat_minimum_at_zero():
    def powell(x, _):
        squares = (x[0] + 10 * x[1]) ** 2 + 5 * (x[2] - x[3]) ** 2
        return squares + (x[1] - 2 * x[2]) ** 4 + 10 * (x[0] - x[3]) ** 4

    problem = jn.Problem.from_energy(powell, jn.Euclidean(4))
    for start in 5 * np.random.default_rng(0).normal(size=(20, 4)):
        assert abs(jn.minimize(problem, start, max_steps=100).value).max() < 1e-7


@pytest.mark.slow
def test_no_atom_of_a_cluster_is_flung_away():
    def lennard_jones(x, *_):
        square = jnp.sum((x[0] - x[1]) ** 2)
        return square**-6 - 2 * square**-3

    pairs = np.column_stack(np.triu_indices(7, 1))
    cluster = jn.Problem.from_energy(jn.Term(lennard_jones, pairs), jn.Euclidean(3))
    energies = []
    for start in np.random.default_rng(0).normal(size=(60, 7, 3)):
        x = np.asarray(jn.minimize(cluster, start).value)
        energies.append(sum(float(lennard_jones(x[pair])) for pair in pairs))
    # The lowest and the highest of the four minima of seven atoms.
    assert_allclose([min(energies), max(energies)], [-16.505384, -15.533060], atol=1e-6)


@pytest.mark.parametrize("method", [jn.solve, pytest.param(jn.minimize, marks=pytest.mark.slow)])
def test_a_large_normal_force_is_round_off_also_near_an_axis(method):
    problem = jn.Problem.from_energy(lambda x, A: x @ A @ x, jn.Sphere(3))
    rng = np.random.default_rng(0)
    for shift, size in itertools.product([1e3, 1e6, 1e9], np.geomspace(1e-12, 1e-2, 30)):
        noise, start = size * rng.normal(size=(3, 3)), [1, 0, 0] + 0.1 * rng.normal(size=3)
        A = np.diag([1.0, 2, 4]) + noise + noise.T
        x = method(problem, start / np.linalg.norm(start), A + shift * np.eye(3)).value
        assert_allclose(np.cross(x, np.linalg.eigh(A)[1][:, 0]), 0, atol=2e-14 * shift)


@pytest.mark.slow
def test_principal_components_with_ties():
    problem = jn.Problem.from_energy(lambda X, d: -jnp.sum(d[:, None] * X**2), jn.Stiefel(5, 2))
    rng = np.random.default_rng(0)
    for _ in range(100):
        d = rng.permutation([1, 3, *rng.integers(1, 4, 3)]) * 10.0 ** rng.integers(-20, 20)
        X = np.asarray(jn.minimize(problem, np.linalg.qr(rng.normal(size=(5, 2)))[0], d).value)
        assert_allclose(np.sum(d[:, None] * X**2), np.sort(d)[-2:].sum(), rtol=1e-14)
