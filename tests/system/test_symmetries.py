"""Declared symmetries, and the derivatives of a minimum that is one of many, by closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose
from scipy.special import ellipk

import jaxnewton as jn
from jaxnewton import fem
from problems import buckling


def hat(z, args):
    """Without a tilt, its minima are the circle |z|² = depth, with the energy −depth²/4."""
    return (z @ z) ** 2 / 4 - args[0] * z @ z / 2 - args[1] * z[0]


def turn(z):
    return jnp.array([-z[1], z[0]])


HAT, LEVEL = jn.Problem.from_energy(hat, jn.Euclidean(2), symmetries=[turn]), np.array([1.0, 0])
each_solve = pytest.mark.parametrize("call", [jn.solve, jn.minimize])


@each_solve
@pytest.mark.parametrize("angle", [0, 1, np.pi / 2, np.pi])
def test_a_solve_goes_straight_across_the_orbits(call, angle):
    way = np.array([np.cos(angle), np.sin(angle)])
    found = call(HAT, 2 * way, LEVEL).value
    assert_allclose(found, way, atol=1e-14)
    verdict = jn.stability(HAT, found, LEVEL)
    assert verdict.kind == "minimum"
    assert_allclose([*verdict.eigenvalues, *abs(verdict.vectors @ way)], [2, 1])


def test_nothing_is_set_aside_where_the_orbit_is_a_point():
    verdict = jn.stability(HAT, np.zeros(2), LEVEL)
    assert (verdict.kind, verdict.eigenvalues.tolist()) == ("saddle", [-1, -1])
    assert_allclose(jn.minimize(HAT, np.zeros(2), LEVEL).energy, -1 / 4)


@pytest.mark.parametrize("tilt", [0.1, 1e-6, 1e-10])
def test_a_generator_that_is_no_symmetry_gives_no_false_answer(tilt):
    args = np.array([1, tilt])
    for call in (jn.solve, jn.minimize):
        assert call(HAT, [0.0, 1], args, throw=False).status == jn.Status.UNBALANCED
    assert jn.stability(HAT, [0.0, 1], args).kind == "not critical"
    # On the mirror line no force acts along the orbit.
    assert jn.stability(HAT, jn.solve(HAT, [-1.0, 0], args).value, args).kind == "saddle"
    assert jn.minimize(HAT, [-1.0, 0], args, throw=False).status == jn.Status.UNBALANCED
    assert_allclose(
        jn.minimize(HAT, [1.0, 0], args).value[0], np.roots([1, 0, -1, -tilt]).real.max()
    )


@pytest.mark.slow
def test_a_constraint_that_breaks_the_symmetry_gives_no_false_minimum():
    ellipse = HAT.subject_to(jn.Constraint(lambda z, args: z[0] ** 2 + 2 * z[1] ** 2 - 8))
    assert jn.minimize(ellipse, [3.0, 0], LEVEL, throw=False).status == jn.Status.UNBALANCED
    assert_allclose(jn.minimize(ellipse, [0, 3.0], LEVEL).value, [0, 2])


@pytest.mark.parametrize("rtol", [0.3, 1e-2, 1e-4])
def test_a_rough_tolerance_is_no_sign_of_a_false_generator(rtol):
    for radius in (0.7, 0.9, 1.4):
        assert_allclose(jn.minimize(HAT, [radius, 0], LEVEL, rtol=rtol).value, [1, 0], atol=rtol)


def test_a_frame_may_turn_within_its_span():
    """The orbit is then one coordinate, whose row of the matrix is all round-off."""
    levels, spin = np.array([1.0, 2, 4, 7]), [lambda y: y @ np.array([[0.0, 1], [-1, 0]])]
    problem = jn.Problem.from_energy(
        lambda y, args: levels @ (y**2).sum(axis=1), jn.Stiefel(4, 2), symmetries=spin
    )
    for columns in itertools.permutations(range(4), 2):
        verdict = jn.stability(problem, jn.minimize(problem, np.eye(4)[:, columns]).value)
        assert verdict.kind == "minimum"
        assert_allclose(verdict.eigenvalues, 2 * (levels[[2, 2, 3]] - levels[[1, 0, 1]]))


def test_check_tests_each_generator():
    assert jn.check(HAT, [0.6, 0.8], LEVEL).ok
    for z in ([1.0, 0], [0.0, 0]):  # where the tilt has no force along the orbit
        assert "symmetries[0] changes the energy" in str(jn.check(HAT, z, np.array([1, 1e-6])))
    generators = [lambda y: jnp.cross(np.eye(3)[2], y), lambda y: y]
    top = jn.Problem.from_energy(lambda y, args: y[2] ** 2, jn.Sphere(3), symmetries=generators)
    report = str(jn.check(top, [1.0, 0, 0]))
    assert "symmetries[0] leaves the problem as it is" in report
    assert "symmetries[1] is not tangent" in report


def test_a_path_keeps_its_angle():
    depths = np.linspace(1, 4, 4)
    path = jn.follow_path(HAT, [0.6, 0.8], np.outer(depths, LEVEL))
    assert_allclose(path.value, np.outer(depths**0.5, [0.6, 0.8]))


def test_a_round_column_buckles_in_any_plane():
    s = np.linspace(0, 1, 201)
    space = fem.Space(skfem.MeshLine(s), jn.Sphere(3), fixed=s == 0)
    spin = [lambda v: jnp.cross(np.eye(3)[:1], v)]
    column = fem.energy(buckling.density, space, quadrature="nodal", symmetries=spin)
    (event,) = jn.follow_branch(column, np.tile([1.0, 0, 0], (201, 1)), (0, 5)).events
    assert_allclose(event.parameter, np.pi**2 / 4, rtol=1e-4)
    assert len(event.directions) == 2
    for start in event.directions:
        bent = jn.follow_branch(column, start, (0, 5))
        assert (bent.parameter[-1], bent.events, bent.unstable.max()) == (5, [], 0)
        assert_allclose(bent.parameter, ellipk((1 - bent.value[:, -1, 0]) / 2) ** 2, rtol=1e-4)
        assert np.linalg.svd(bent.value[..., 1:].reshape(-1, 2), compute_uv=False)[1] < 1e-7


@pytest.mark.as_shipped
def test_a_free_molecule_has_six_generators_or_five():
    """Three atoms of argon's size, in SI units. Each bond has the stiffness 72 ε/r²."""
    depth, bond = 1.6e-21, 3.8e-10

    def pair(x, row, args):
        closeness = bond**2 / jnp.sum((x[1] - x[0]) ** 2)
        return depth * (closeness**6 - 2 * closeness**3)

    rigid = [lambda x, e=e: e for e in np.eye(3)]
    rigid += [lambda x, e=e: jnp.cross(e[None], x) for e in np.eye(3)]
    pairs = jn.Term(pair, list(itertools.combinations(range(3), 2)))
    molecule = jn.Problem.from_energy(pairs, jn.Euclidean(3), symmetries=rigid)
    line = np.outer([100, 101, 102.05], [bond, 0, 0])
    verdict = jn.stability(molecule, jn.solve(molecule, line).value, count=9)
    assert (verdict.kind, np.sign(verdict.eigenvalues).tolist()) == ("saddle", [-1, -1, 1, 1])
    triangle = jn.minimize(molecule, line)
    assert_allclose(triangle.energy, -3 * depth)
    verdict = jn.stability(molecule, triangle.value, count=9)
    assert verdict.kind == "minimum"
    assert_allclose(verdict.eigenvalues, 72 * depth / bond**2 * np.array([1.5, 1.5, 3]))


@pytest.mark.slow
def test_a_wave_function_in_finite_elements_under_its_norm():
    """The oscillator's levels, and the first order of their shift by a repulsion g."""
    space = fem.Space(skfem.MeshLine(np.linspace(-6, 6, 201)), jn.Euclidean(complex=True), 2)

    def density(u, x, g):
        return (jnp.sum(abs(u.grad) ** 2) + x @ x * abs(u.value) ** 2 + g * abs(u.value) ** 4) / 2

    norm = jn.Constraint(fem.energy(lambda u, x, g: abs(u.value) ** 2, space), lower=1, upper=1)
    problem = fem.energy(density, space, symmetries=[lambda u: 1j * u]).subject_to(norm)
    odd = space.interpolate(lambda x: 1j * (x[0] * jnp.exp(-x @ x / 2)).astype(complex))
    for call, level, kind in [(jn.solve, 1.5, "saddle"), (jn.minimize, 0.5, "minimum")]:
        found = call(problem, odd, 0.0)
        assert_allclose([found.energy, *found.multipliers], level, rtol=1e-6)
        assert jn.stability(problem, found.value, 0.0).kind == kind
    (levels,) = jn.follow_path(problem, found.value, np.array([0, 1e-4])).multipliers
    assert_allclose(np.diff(levels), 1e-4 / np.sqrt(2 * np.pi), rtol=1e-4)


@pytest.mark.slow
def test_a_free_phase_beside_a_nonlocal_term():
    """A uniform ring of |ψ| = 1, whose density waves cost 2k² + 4 V(k) for the kernel V."""
    count = 200
    h, nodes, waves = 2 * np.pi / count, np.arange(count), np.arange(count // 2 + 1)
    laplacian = (2 * np.sin(h * waves / 2) / h) ** 2

    def hartree(u, attraction):
        kernel, density = 1 - attraction * (waves == 2).astype(float), abs(u) ** 2
        return h * density @ (jnp.fft.irfft(kernel.astype(complex) * jnp.fft.rfft(density)) / 2 - 1)

    edges = np.column_stack([nodes, np.roll(nodes, -1)])
    terms = jn.Term(lambda u, row, args: abs(u[1] - u[0]) ** 2 / h, edges), jn.Nonlocal(hartree)
    ring = jn.Problem.from_energy(terms, jn.Euclidean(complex=True), symmetries=[lambda u: 1j * u])
    u = jn.minimize(ring, np.zeros(count), 0.0).value
    assert_allclose(abs(u), 1)
    verdict = jn.stability(ring, u, 0.0)
    assert verdict.kind == "minimum"
    assert_allclose(verdict.eigenvalues, h * (2 * laplacian[[1, 1, 0]] + [0, 0, 4]), rtol=1e-6)
    (event,) = jn.follow_branch(ring, u, (2.5, 3.5)).events
    assert_allclose(event.parameter, 1 + laplacian[2] / 2, rtol=1e-6)
    ringing = jn.modes(jn.Motion(ring, mass=2 * h), u, 0.0, count=4).frequencies
    assert_allclose(ringing, np.sqrt([0, laplacian[1], laplacian[1], 2]), atol=1e-6)
    flow = jn.evolve(jn.Motion(ring, drag=h), u / 2, np.array([0, 1.0]), 0.0)
    assert_allclose(abs(flow.value[-1]) ** 2, 1 / (1 + 3 * np.exp(-4)), rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "symmetries"),
    [(jn.minimize, None), pytest.param(jn.solve, [turn], marks=pytest.mark.slow)],
)
def test_only_the_derivatives_that_exist_are_numbers(call, symmetries):
    """A tilt picks one point of the circle, and the energy has a corner there."""
    problem = jn.Problem.from_energy(hat, jn.Euclidean(2), symmetries=symmetries)

    def observed(args, start):
        found = call(problem, start, args, throw=False)
        return jnp.stack([found.energy, found.value @ found.value, found.value[1]])

    slopes = jax.jit(jax.jacrev(observed))
    for start in np.array([[0.6, 0.8], [1, 0], [-2, 0]]):
        assert_allclose(slopes(LEVEL, start), [[-0.5, np.nan], [1, np.nan], [np.nan, np.nan]])


@pytest.mark.slow
def test_a_symmetry_that_is_missing_from_the_list_leaves_no_derivative():
    def two(z, args):
        return hat(z[0], args) + hat(z[1], args)

    def size(args, symmetries):
        problem = jn.Problem.from_energy(two, jn.Euclidean(2), symmetries=symmetries)
        return jnp.sum(jn.solve(problem, 1.1 * np.eye(2), args, fallback=False).value ** 2)

    turns = [lambda z, k=k: jnp.zeros_like(z).at[k].set(turn(z[k])) for k in range(2)]
    assert_allclose(jax.grad(size)(1.3 * LEVEL, turns), [2, np.nan])
    assert np.isnan(jax.grad(size)(1.3 * LEVEL, turns[:1])).all()
