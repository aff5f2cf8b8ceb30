"""Single entries that are fixed on a curved manifold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support import segments

import jaxnewton as jn

HEIGHT = np.array([False, False, True])
PULL = np.array([3.0, 4, 5])
CROSS = np.array([[0, 1, 0], [1, 1, 1], [0, 1, 0]], bool)  # what the plane y = 0 decides of a frame
TARGET = Rotation.from_rotvec([0.3, 0.8, -0.2]).as_matrix()


def pulled(manifold, fixed, **options):
    return jn.Problem.from_energy(lambda x, f: -jnp.vdot(f, x), manifold, fixed=fixed, **options)


ON_A_CIRCLE = pulled(jn.Sphere(3), HEIGHT)


def on_circle(height, angle):
    radius = (1 - height**2) ** 0.5
    return jnp.stack([radius * jnp.cos(angle), radius * jnp.sin(angle), height])


def about_y(angle):
    return Rotation.from_rotvec([0, angle, 0]).as_matrix()


NEAREST = about_y(np.arctan2(TARGET[0, 2] - TARGET[2, 0], TARGET[0, 0] + TARGET[2, 2]))


@pytest.mark.parametrize("height", [0.0, -0.6, 0.9999])
def test_a_bead_on_a_circle_of_latitude(height):
    """Its stiffness is the pull in the plane over the radius, whatever the reaction is."""
    solution = jn.solve(ON_A_CIRCLE, on_circle(height, 0.3), PULL)
    assert_allclose(solution.value, on_circle(height, np.arctan2(4, 3)), atol=1e-13)
    assert solution.value[2] == height
    assert solution.steps <= 6
    matrix = jn.linearize(ON_A_CIRCLE, solution.value, PULL).matrix
    assert_allclose(matrix, [[5 / (1 - height**2) ** 0.5]], rtol=1e-9)


def test_minimize_leaves_the_top_of_the_circle():
    top, pull = on_circle(0.6, np.pi), np.array([2.0, 0, -7])
    verdict = jn.stability(ON_A_CIRCLE, top, pull)
    assert_allclose(verdict.eigenvalues, [-2.5])
    assert_allclose(abs(verdict.vectors), [[0, 1, 0]], atol=1e-14)
    assert_allclose(jn.minimize(ON_A_CIRCLE, top, pull).value, [0.8, 0, 0.6], atol=1e-14)


def test_the_same_problem_from_the_pole_and_from_off_the_sphere():
    assert (jn.solve(ON_A_CIRCLE, [0, 0, 1.0], PULL).value == np.array([0, 0, 1.0])).all()
    assert_allclose(jn.solve(ON_A_CIRCLE, [1.0, 0, 0], PULL).value, [0.6, 0.8, 0])
    for start in ([1.0, 0, 1], [np.nan, 0, 0]):
        assert jn.solve(ON_A_CIRCLE, start, PULL, throw=False).status == jn.Status.OFF_MANIFOLD


@pytest.mark.slow
def test_derivatives_in_the_fixed_value_and_in_the_load():
    def found(p):
        start, pull = on_circle(p[0], 0.3), jnp.array([3, p[1], 5])
        return jn.solve(ON_A_CIRCLE, start, pull, fallback=False).value[1]

    def exact(p):
        return on_circle(p[0], jnp.arctan2(p[1], 3))[1]

    at = np.array([0.6, 4])
    assert_allclose(jax.grad(found)(at), jax.grad(exact)(at), atol=1e-12)


@pytest.mark.slow
def test_a_path_and_a_branch_go_round_the_circle():
    def pull(angle):
        return jnp.array([jnp.cos(angle), jnp.sin(angle), 3])

    angles, start = np.linspace(0, 2 * np.pi, 9), on_circle(-0.6, 0.0)
    path = jn.follow_path(ON_A_CIRCLE, start, jax.vmap(pull)(angles))
    branch = jn.follow_branch(ON_A_CIRCLE, start, (0, 2 * np.pi), pull)
    assert not branch.events
    for x, along in [(path.value, angles), (branch.value, branch.parameter)]:
        assert_allclose(x, jax.vmap(on_circle, (None, 0))(-0.6, along), atol=1e-9)


MASKS = {
    "cross": CROSS,
    "zeros": CROSS & ~np.eye(3, dtype=bool),
    "column": CROSS & [[False, True, False]],
    "two": CROSS & ~np.eye(3, dtype=bool) & [[False, True, False]],
    "extreme": CROSS & np.eye(3, dtype=bool),
}


@pytest.mark.slow
def test_frames_on_a_plane_of_symmetry_however_it_is_said():
    start = np.stack([about_y(angle) for angle in (0, np.pi / 2, 1, np.pi / 4, 0)])
    start[2] = start[2].round(6)
    problem = pulled(jn.Rotations(3), np.stack(list(MASKS.values())))
    x = jn.solve(problem, start, np.stack([TARGET] * 5)).value
    assert_allclose(x, [NEAREST] * 5, atol=1e-14)
    assert (x[0][CROSS] == start[0][CROSS]).all()


@pytest.mark.slow
def test_a_traced_start_is_taken_to_be_symmetric_and_tested():
    problem = pulled(jn.Rotations(3), CROSS)
    batch = jax.jit(jax.vmap(lambda x: jn.solve(problem, x, TARGET, throw=False, fallback=False)))
    skewed = Rotation.from_rotvec([0.1, 0.2, 0.3]).as_matrix()
    found = batch(np.stack([np.eye(3), skewed]))
    assert found.status.tolist() == [jn.Status.CONVERGED, jn.Status.OFF_MANIFOLD]
    assert_allclose(found.value[0], NEAREST, atol=1e-14)
    assert_allclose(jn.solve(problem, skewed, TARGET).value, skewed, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e-10])
def test_a_covariance_with_a_known_variance(unit):
    """The nearest in Stein's loss keeps the regression on that variable, and its residual."""
    sample = np.array([[2 * unit, 0.6 * unit**0.5], [0.6 * unit**0.5, 1]])

    def loss(x, _):
        return jnp.trace(jnp.linalg.solve(sample, x)) - jnp.linalg.slogdet(x)[1]

    problem = jn.Problem.from_energy(loss, jn.SPD(2), fixed=np.diag([True, False]))
    x = jn.minimize(problem, np.diag([unit, 1.0])).value
    assert_allclose(x, [[unit, 0.3 * unit**0.5], [0.3 * unit**0.5, 0.91]], rtol=1e-9)


def chain(kind):
    """Directors with a scalar each. Every second one keeps its height, and the first is fixed."""

    def link(x, *_):
        stretch = jnp.sum(jnp.diff(x["n"], axis=0) ** 2) + jnp.diff(x["a"])[0] ** 2
        return 3 * stretch + (x["a"][1] - x["n"][1, 0]) ** 2 - PULL @ x["n"][1] / 9

    def whole(x, _):
        return jax.vmap(link)(jax.tree.map(lambda a: a[segments(6)], x)).sum()

    mask = np.outer(np.arange(6) % 2, HEIGHT).astype(bool) | (np.arange(6) == 0)[:, None]
    energy, options = {
        "terms": (jn.Term(link, segments(6)), {}),
        "dense": (whole, {}),
        "coloured": (whole, {"coupling": 1}),
    }[kind]
    manifold = {"a": jn.Euclidean(), "n": jn.Sphere(3)}
    return jn.Problem.from_energy(energy, manifold, fixed={"n": mask}, **options), whole


@pytest.mark.parametrize(
    ("kind", "solver"),
    [
        ("terms", None),
        pytest.param("dense", None, marks=pytest.mark.slow),
        pytest.param("coloured", jn.SparseDirect(), marks=pytest.mark.slow),
        pytest.param("terms", jn.Krylov(), marks=pytest.mark.slow),
    ],
)
@pytest.mark.as_shipped
def test_a_chain_against_scipy(kind, solver):
    (problem, energy), heights = chain(kind), np.linspace(-0.5, 0.7, 6)

    def state(p):
        own = jnp.asarray(heights).at[2::2].set(p[:2])
        return {"a": p[7:], "n": jax.vmap(on_circle)(own, jnp.append(0, p[2:7]))}

    guess = np.append(heights[2::2], np.zeros(11))
    slope = jax.jit(jax.grad(lambda p: energy(state(p), None)))
    root = scipy.optimize.root(slope, guess + 0.3, tol=1e-13).x
    exact, start = (jax.jit(state)(root + shift) for shift in (0, 0.1))
    solution = jn.solve(problem, start, linear_solver=solver)
    assert solution.steps <= 6
    assert_allclose(solution.value["n"], exact["n"], atol=1e-10)
    linear, c = jn.linearize(problem, start), np.cos(np.arange(13.0))
    assert_allclose(linear.matrix @ c, linear.action(c), atol=1e-12)


def test_what_cannot_be_fixed():
    with pytest.raises(ValueError, match="several ways cross"):
        jn.solve(pulled(jn.Rotations(3), np.add.outer(range(3), range(3)) == 1), np.eye(3), TARGET)
    with pytest.raises(ValueError, match="which frame stands for"):
        jn.solve(pulled(jn.Grassmann(3, 1), HEIGHT[:, None]), np.eye(3, 1), PULL)
    bundle = jn.KernelBundle(lambda y, _: y)
    with pytest.raises(ValueError, match="of its bundle"):
        jn.solve(pulled(jn.Sphere(3), HEIGHT, bundle=bundle), np.eye(3)[0], PULL)
