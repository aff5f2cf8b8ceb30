"""One set of properties, over every manifold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support import assert_quadratic

import jaxnewton as jn


class Torus(jn.Manifold):
    """A user's manifold, from its projection alone."""

    shape = (3,)
    dim = 2

    def project(self, z):
        centre = 2 * jnp.append(z[:2], 0) / jnp.linalg.norm(z[:2])
        return centre + (z - centre) / jnp.linalg.norm(z - centre)


def ellipse(y):
    return jnp.array([y @ (jnp.array([1.0, 2.0, 3.0]) * y) - 1, y[1] + y[2]])


# Each with a point at which norm, arccos, svd or eigh would have no derivative.
SPECIAL = {
    "Euclidean": (jn.Euclidean(2, 2), np.zeros((2, 2))),
    "Sphere": (jn.Sphere(3), [0, 0, -1]),
    "Sphere, exp": (jn.Sphere(4, exponential=True), [1, 0, 0, 0]),
    "Rotations(2)": (jn.Rotations(2), -np.eye(2)),
    "Rotations(3)": (jn.Rotations(3), np.eye(3)),
    "Rotations(4)": (jn.Rotations(4), np.eye(4)),
    "Stiefel": (jn.Stiefel(4, 2), np.eye(4, 2)),
    "Grassmann": (jn.Grassmann(4, 2), np.eye(4, 2, -2)),
    "SPD": (jn.SPD(3), np.diag([2, 2, 1])),
    "Hyperbolic": (jn.Hyperbolic(2), [1, 0, 0]),
    "LevelSet": (jn.LevelSet(ellipse, 3), [1, 0, 0]),
    "subclass": (Torus(), [3, 0, 0]),
}
each_manifold = pytest.mark.parametrize(("manifold", "special"), SPECIAL.values(), ids=SPECIAL)


def random_points(manifold, *nodes):
    return jax.jit(lambda key: manifold.random_point(key, *nodes))(jax.random.key(0))


@each_manifold
def test_axioms_and_derivatives(manifold, special):
    rng, dim = np.random.default_rng(0), manifold.dim
    k, weights = rng.normal(size=dim), rng.normal(size=(3, *manifold.shape))

    def probe(y, c):
        v = manifold.tangent(y, c)
        new = manifold.retract(y, v)
        moved = manifold.transport(y, new, manifold.tangent(y, k))
        return jnp.vdot(weights, jnp.stack([new, moved, manifold.project(y + v)]))

    @jax.jit
    def derivatives(y, c):
        value, reverse = jax.value_and_grad(probe, 1)(y, c)
        return value, reverse, jax.jacfwd(probe, 1)(y, c), jax.jacfwd(jax.grad(probe, 1), 1)(y, c)

    second_in_reverse = jax.jit(jax.grad(lambda c, y: jax.grad(probe, 1)(y, c) @ k))

    @jax.jit
    def errors(y):
        basis, e = manifold.basis(y), manifold.tangent(y, k)
        at_zero, velocity = jax.jvp(lambda v: manifold.retract(y, v), (0 * e,), (e,))
        new = manifold.retract(y, 0.1 * e)
        moved = manifold.transport(y, new, e)
        gram = jax.vmap(lambda a: jax.vmap(lambda b: manifold.inner(y, a, b))(basis))(basis)
        return manifold.retract(y, 1e-7 * e), {
            "R(0) = y": at_zero - y,
            "R'(0) = Id": velocity - e,
            "R lands on it": manifold.defect(new),
            "V(y, y) = Id": manifold.transport(y, y, e) - e,
            "V lands in the fibre": manifold.project_tangent(new, moved) - moved,
            "the basis is tangent": manifold.project_tangent(y, e) - e,
            "the basis is orthonormal": gram - np.eye(dim),
            "norm": manifold.norm(y, e) - np.linalg.norm(k),
            "points project to themselves": manifold.project(y) - y,
        }

    special = np.asarray(special, float)
    for y in [special, errors(special)[0], *random_points(manifold, 2)]:
        for name, error in errors(y)[1].items():
            assert_allclose(error, 0, atol=1e-11, err_msg=name)
        _, reverse, forward, second = derivatives(y, np.zeros(dim))
        plus, minus = ([derivatives(y, h * c) for c in np.eye(dim)] for h in (1e-5, -1e-5))
        differences = [
            np.array([a[i] - b[i] for a, b in zip(plus, minus, strict=True)]) / 2e-5 for i in (0, 1)
        ]
        assert_allclose([reverse, forward], [differences[0]] * 2, atol=1e-6)
        assert_allclose(second, differences[1], atol=1e-6)
        assert_allclose(second_in_reverse(np.zeros(dim), y), differences[1] @ k, atol=1e-6)


@each_manifold
def test_membership_and_curves(manifold, special):
    points = random_points(manifold, 2, 3)
    contains = jax.jit(manifold.contains)
    assert points.shape == (2, 3, *manifold.shape)
    assert contains(points).all()
    noise = np.random.default_rng(0).normal(size=points.shape)
    assert not contains(
        points + (0.01 if manifold.dim < noise[0, 0].size else np.nan) * noise
    ).any()

    curve = jax.jit(lambda a, b: manifold.curve(a, b, 6))(np.asarray(special, float), points[0, 0])
    assert contains(curve.reshape(points.shape)).all()
    assert (np.asarray(curve[0]) == special).all()
    assert (curve[-1] == points[0, 0]).all()


@each_manifold
@pytest.mark.slow
def test_500_warm_started_solves_track_a_target_without_drift(manifold, special):
    def distance(x, target):
        if isinstance(manifold, jn.Grassmann):
            x, target = x @ x.mT, target @ target.mT
        if isinstance(manifold, jn.SPD):
            change = jnp.linalg.solve(target, x - target)
            return jnp.vdot(change, change.mT)
        return jnp.sum((x - target) ** 2)

    problem, start = jn.Problem.from_energy(distance, manifold), random_points(manifold, 2)

    def track(x, c):
        target = jax.vmap(lambda y, c: manifold.retract(y, manifold.tangent(y, c)))(x, c)
        solution = jn.solve(problem, x, target, throw=False, fallback=False)
        return solution.value, (solution.converged, distance(solution.value, target))

    moves = 0.02 * np.random.default_rng(0).normal(size=(500, 2, manifold.dim))
    end, (converged, distances) = jax.lax.scan(track, start, moves)
    assert converged.all()
    assert distances.max() < 1e-24
    assert jax.jit(manifold.contains)(end, 1e-14).all()


@pytest.mark.parametrize(
    ("manifold", "start", "end"),
    [
        (jn.Sphere(3), [0, 0, 1], [0, 0, -1]),
        (jn.Rotations(3), np.eye(3), np.diag([1, -1, -1])),
        (jn.Stiefel(3, 1), np.eye(3, 1), -np.eye(3, 1)),
        (jn.Grassmann(3, 1), np.eye(3, 1), np.eye(3, 1, -1)),
        (SPECIAL["LevelSet"][0], [1, 0, 0], [-1, 0, 0]),
    ],
    ids=["Sphere", "Rotations", "Stiefel", "Grassmann", "LevelSet"],
)
def test_antipodal_ends_are_refused(manifold, start, end):
    with pytest.raises(ValueError, match="antipodal"):
        manifold.curve(start, end, 5)


def test_the_sphere_has_its_great_circles():
    sphere, (x, y, z), t = jn.Sphere(3), np.eye(3), np.linspace(0, 3, 7)
    circle = np.outer(np.cos(t), x) + np.outer(np.sin(t), y)
    assert_allclose(sphere.curve(x, circle[-1], 7), circle, atol=1e-14)
    assert_allclose(sphere.exp(x, 3 * y), circle[-1], atol=1e-15)
    expected = np.cos(3) * y - np.sin(3) * x + z
    assert_allclose(sphere.parallel_transport(x, circle[-1], y + z), expected, atol=1e-13)


@pytest.mark.parametrize("angle", [0, 1e-9, 0.0632, 0.0633, 0.1265, 0.1266, 2, np.pi - 1e-7])
def test_rotation_exp_and_log(angle):
    w = angle * np.array([2, -6, 3]) / 7
    assert_allclose(jn.rotation_exp(w), Rotation.from_rotvec(w).as_matrix(), atol=1e-15)
    assert_allclose(jn.rotation_log(Rotation.from_rotvec(w).as_matrix()), w, rtol=1e-14)
    forward, reverse, *round_trip = rotation_derivatives(w)
    skew = [np.cross(np.eye(3), v) for v in (w, *np.eye(3))]
    exact = np.stack([scipy.linalg.expm_frechet(skew[0], s)[1] for s in skew[1:]], axis=-1)
    assert_allclose([forward, reverse], [exact] * 2, atol=1e-14)
    assert_allclose(round_trip[:2], [np.eye(3)] * 2, atol=1e-13)
    assert_allclose(round_trip[2:], 0, atol=1e-12)


@jax.jit
def rotation_derivatives(w):
    def identity(w):
        return jn.rotation_log(jn.rotation_exp(w))

    modes = jax.jacfwd, jax.jacrev
    first = [mode(f)(w) for f in (jn.rotation_exp, identity) for mode in modes]
    return *first, *(mode(mode(identity))(w) for mode in modes)


def test_rigid_motions_find_the_procrustes_solution():
    rng = np.random.default_rng(0)
    p = rng.normal(size=(10, 3))
    q = Rotation.from_rotvec([0.3, -0.4, 0.2]).apply(p) + 0.1 * rng.normal(size=(10, 3)) + 1
    problem = jn.Problem.from_energy(
        lambda x, _: jnp.sum((p @ x[1].T + x[0][None] - q) ** 2), (jn.Euclidean(3), jn.Rotations(3))
    )
    solution = jn.solve(problem, (np.zeros(3), np.eye(3)))
    expected = Rotation.align_vectors(q - q.mean(0), p - p.mean(0))[0]
    assert_allclose(solution.value[1], expected.as_matrix(), atol=1e-14)
    assert_allclose(solution.value[0], q.mean(0) - expected.apply(p.mean(0)), atol=1e-14)
    assert_quadratic(solution)


def test_spd_terms_find_the_geometric_mean():
    ends = np.array([[[2.0, 1], [1, 3]], [[1, -0.5], [-0.5, 4]]])

    def divergence(x, *_):
        return jnp.trace(jnp.linalg.solve(x[0], x[1]) + jnp.linalg.solve(x[1], x[0]))

    term = jn.Term(divergence, [[0, 1], [1, 2]])
    problem = jn.Problem.from_energy(term, jn.SPD(2), fixed=[True, False, True])
    middle = jn.solve(problem, jn.SPD(2).curve(*ends, 3)).value[1]
    assert_allclose(middle, ends[0] @ scipy.linalg.sqrtm(np.linalg.solve(*ends)), atol=1e-13)


def test_a_large_sphere_forms_no_basis():
    n = 1500
    problem = jn.Problem(lambda x, e, d: e @ (d * x), jn.Sphere(n))
    start = np.append(1.0, np.full(n - 1, 1e-3))
    inputs = start / np.linalg.norm(start), np.arange(1.0, n + 1)
    compiled = jax.jit(lambda *a: jn.solve(problem, *a, throw=False)).lower(*inputs).compile()
    assert compiled.cost_analysis()["flops"] < n**3 / 5  # a third of the LU, which is not counted
    assert_allclose(compiled(*inputs).value, np.eye(n)[0], atol=1e-14)
