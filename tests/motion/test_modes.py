"""Modes, against exact frequencies and dense eigenvalues."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import skfem
from moving import (
    FALLING,
    LINEAR,
    PENDULUM,
    PLACES,
    STRING,
    beads,
    eigenvalues,
    inertia,
    nearest,
    second_differences,
    stretching,
    tied_beads,
)
from numpy.testing import assert_allclose
from support import segments

import jaxnewton as jn
from jaxnewton import fem, plot

DOWN = np.array([0.0, -1])


def test_kittels_frequency():
    def energy(m, field):
        return m @ (np.array([0.1, 0.7, 0.2]) * m) / 2 - field * m[2]

    problem = jn.Problem.from_energy(energy, jn.Sphere(3))
    spin = jn.Motion(problem, drag=lambda m, v, e, field: jnp.cross(m, v) @ e)
    found = jn.modes(spin, [0, 0, 1], 1.5)
    assert_allclose(found.eigenvalues, [1j * (1.4 * 2.0) ** 0.5], rtol=1e-12)
    assert_allclose(found.vectors[0] / found.vectors[0, 0], [1, -1j * 0.7**0.5, 0], atol=1e-12)


@pytest.mark.parametrize("quadrature", [None, "nodal"])
def test_a_consistent_and_a_lumped_mass(quadrature):
    cells = 300
    space = fem.Space(
        skfem.MeshLine(np.linspace(0, 1, cells + 1)), jn.Euclidean(), fixed="boundary"
    )
    motion = jn.Motion(fem.energy(stretching, space), fem.form(inertia, space, quadrature))
    found, angles = jn.modes(motion, np.zeros(cells + 1)), np.pi * np.arange(1, 7) / cells
    share = 1 if quadrature else (2 + np.cos(angles)) / 3
    assert_allclose(found.frequencies, 2 * cells * np.sin(angles / 2) / share**0.5, rtol=1e-10)
    shape = np.sin(np.pi * space.points[:, 0]) * (2 / np.ravel(share)[0]) ** 0.5
    assert_allclose(found.vectors[0], shape, atol=1e-9)
    turned = 1j * np.asarray(found.vectors[0])
    assert_allclose(plot.mode(space, turned).lines[0].get_ydata(), shape, atol=1e-9)
    assert_allclose(plot.spectrum(found).lines[0].get_ydata(), found.frequencies)


def test_a_free_cube_of_beads_has_every_copy_of_its_frequencies():
    nodes = np.arange(7**3).reshape(7, 7, 7)
    lines = np.vstack([np.moveaxis(nodes, axis, -1).reshape(-1, 7) for axis in range(3)])
    link = jn.Term(lambda u, *_: (u[1] - u[0]) ** 2 / 2, lines[:, segments(7)].reshape(-1, 2))
    motion = jn.Motion(jn.Problem.from_energy(link, jn.Euclidean()), mass=2.0)
    found, own = (
        jn.modes(motion, np.zeros(7**3), count=17),
        2 * np.sin(np.pi * np.arange(7) / 14) ** 2,
    )
    assert_allclose(found.frequencies, np.sort(sum(np.ix_(own, own, own)), None)[:17] ** 0.5)
    assert_allclose(2 * found.vectors @ found.vectors.T, np.eye(17), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("drag", [None, 0.01])
def test_the_crowd_above_a_gap_is_told_apart(drag):
    """Beads on a stiff bed, whose lowest frequencies agree to six digits."""
    bed = jn.Term(lambda u, *_: u[0] ** 2 / 2, np.arange(3001))
    motion, rate = jn.Motion(beads(3001, bed), 1.0, drag), (drag or 0) / 2
    squares = 1 + 4 * np.sin(np.pi * np.arange(1, 5) / 6000) ** 2
    found = jn.modes(motion, np.zeros(3001), 1.0, count=4)
    assert_allclose(found.eigenvalues, -rate + 1j * (squares - rate**2) ** 0.5, rtol=1e-11)
    assert jn.stability(motion, np.zeros(3001), 1.0).kind == ("stable" if drag else "neutral")


def test_eigenvalues_of_an_unsymmetric_system_and_their_derivatives():
    random = np.random.default_rng(0)
    M, (C, K, change) = np.diag([1.0, 2, 3, 0]), random.standard_normal((3, 4, 4))

    def found(t):
        return jn.modes(LINEAR, np.zeros(4), (M, C + t * change, K - t * change), count=3)

    def expected(t):
        return nearest(eigenvalues(M, C + t * change, K - t * change), 0, 3)

    values, slopes = jax.jvp(lambda t: found(t).eigenvalues, (0.0,), (1.0,))
    assert_allclose(values, expected(0), rtol=1e-10)
    assert_allclose(slopes, (expected(1e-6) - expected(-1e-6)) / 2e-6, rtol=1e-6)


@pytest.mark.slow
def test_a_derivative_follows_the_equilibrium():
    spring = jn.Motion(jn.Problem.from_energy(lambda x, f: x**4 / 4 - f * x, jn.Euclidean()), 1.0)
    slope = jax.grad(lambda load: jn.modes(spring, 2.0, load).frequencies[0])(8.0)
    assert_allclose(slope, 3**0.5 / 12, rtol=1e-10)  # of √3 ∛f


def test_a_potential_without_mass_stiffens_a_string():
    def density(u, point, args):
        strain, field = u["u"].grad[0], u["phi"].grad[0]
        return (strain**2 - field**2) / 2 + strain * field

    spaces = {"u": STRING, "phi": STRING}
    mass = fem.form(lambda u, rate, v, *_: rate["u"].value * v["u"].value, spaces)
    motion = jn.Motion(fem.energy(density, spaces, dual="phi"), mass)
    found = jn.modes(motion, {"u": 0 * PLACES, "phi": 0 * PLACES}, count=2)
    assert_allclose(found.frequencies, 2**0.5 * np.pi * np.array([1, 2]), rtol=1e-6)
    assert_allclose(found.vectors["phi"], found.vectors["u"], atol=1e-9)


def test_beads_that_lie_on_a_floor_stay_there():
    problem = beads(301, weight=1e-5).subject_to(jn.Bounds(lower=-0.04))
    x = np.array(jn.minimize(problem, np.zeros(301), 1.0).value)
    free = x[1:-1] > -0.04
    expected = np.linalg.eigvalsh(second_differences(299)[free][:, free]) ** 0.5
    assert 150 < free.sum() < 200
    motion = jn.Motion(problem, mass=1.0)
    found = jn.modes(motion, x, 1.0, count=4)
    assert_allclose(found.frequencies, expected[:4], rtol=1e-10)
    assert not found.vectors[:, x <= -0.04].any()
    assert_allclose(
        jn.modes(motion, x, 1.0, count=2, near=1j * expected[8]).frequencies, expected[8]
    )


@pytest.mark.slow
def test_a_taut_cord_gives_a_pendulum_its_stiffness():
    def frequency(length, g):
        cord = jn.Constraint(lambda y, g: y @ y, upper=length**2)
        slack = jn.Constraint(lambda y, g: y[0], lower=-1)
        motion = jn.Motion(FALLING.subject_to(cord, slack, cord), mass=1.0)
        (found,) = jn.modes(motion, 2 * DOWN, g).frequencies
        return found

    value, slopes = jax.value_and_grad(frequency, (0, 1))(2.0, 8.0)
    assert_allclose([value, *slopes], [2, -1 / 2, 1 / 8], rtol=1e-8)


def test_a_bound_that_only_touches_is_named():
    motion = jn.Motion(beads(301, weight=1e-5).subject_to(jn.Bounds(lower=0)), mass=1.0)
    assert not len(jn.modes(motion, np.zeros(301), 1.0).frequencies)
    motion = jn.Motion(beads(5).subject_to(jn.Bounds(lower=0)), mass=1.0)
    with pytest.warns(RuntimeWarning, match="touches without a force"):
        jn.modes(motion, np.zeros(5), 1.0)


@pytest.mark.parametrize("count", [pytest.param(40, marks=pytest.mark.slow), 300])
def test_a_nonlocal_force_counts_whether_it_is_stored_or_applied(count):
    (problem, matrix), rest = tied_beads(count), np.zeros(count)
    expected, motion = np.linalg.eigvalsh(matrix) ** 0.5, jn.Motion(problem, mass=1.0)
    assert_allclose(jn.modes(motion, rest, 1.0).frequencies, expected[:6], rtol=1e-9)
    found = jn.modes(jn.Motion(problem, 1.0, 0.002), rest, 1.0, count=1, near=1j * expected[2])
    assert_allclose(found.eigenvalues, -0.001 + 1j * (expected[2] ** 2 - 1e-6) ** 0.5, rtol=1e-9)


@pytest.mark.slow
def test_a_complex_state_rings_at_the_gaps_of_its_levels():
    H = np.array([[1, 2 - 1j, 0], [2 + 1j, -1, 1j], [0, -1j, 3]])
    problem = jn.Problem.from_energy(
        lambda z, _: jnp.vdot(z, H @ z).real / 2, jn.Sphere(3, complex=True)
    )
    levels, states = scipy.linalg.eigh(H)
    motion = jn.Motion(problem, mass=1.0)
    found = jn.modes(motion, states[:, 0])
    assert_allclose(found.frequencies**2, np.repeat(levels - levels[0], 2)[1:], atol=1e-9)
    assert found.vectors.shape == (5, 3, 2)


@pytest.mark.slow
@pytest.mark.parametrize("cells", [20, 200])
def test_a_condensate_has_bogoliubovs_spectrum_and_its_phase_does_not_grow(cells):
    def density(u, point, level):
        return (
            jnp.vdot(u.grad, u.grad).real / 2 + (jnp.vdot(u.value, u.value).real - level) ** 2 / 2
        )

    space = fem.Space(
        skfem.MeshLine(np.linspace(0, np.pi, cells + 1)), jn.Euclidean(complex=True), 2
    )
    drag = fem.form(lambda u, rate, v, *_: jnp.vdot(v.value, -1j * rate.value).real, space)
    motion = jn.Motion(fem.energy(density, space, symmetries=[lambda z: 1j * z]), drag=drag)
    waves = np.arange(4)
    for phase in np.linspace(0, 3, 6):
        rest = np.full(len(space.points), np.exp(1j * phase))
        found = jn.modes(motion, rest, 1.0, count=4)
        assert_allclose(found.eigenvalues, 1j * waves * (waves**2 + 4) ** 0.5, rtol=1e-4)
        if cells < 100 or not phase:
            assert jn.stability(motion, rest, 1.0).kind == "neutral"


@pytest.mark.slow
def test_a_free_beam_of_steel_has_six_rigid_modes():
    mesh = skfem.MeshHex.init_tensor(np.linspace(0, 1, 21), [0, 0.01], [0, 0.02])
    space = fem.Space(mesh, jn.Euclidean(3), 2)
    problem = fem.energy(lambda u, *_: 2e11 * ((u.grad + u.grad.T) ** 2).sum() / 8, space)
    motion = jn.Motion(problem, fem.form(lambda *own: 7800 * inertia(*own), space))
    found = jn.modes(motion, 0 * space.points, count=8)
    assert not found.eigenvalues[:6].any()
    bending = 4.73004**2 * (2e11 / 12 / 7800) ** 0.5 * np.array([0.01, 0.02])
    assert_allclose(found.frequencies[6:], bending, rtol=3e-3)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jn.modes(PENDULUM, [1.0, 0], 9.0), ValueError, "not an equilibrium"),
        (lambda: jn.modes(PENDULUM, 2 * DOWN, 9.0), ValueError, "off its manifold"),
        (lambda: jn.modes(PENDULUM, DOWN, 9.0, count=0), ValueError, "count must"),
        (lambda: jn.modes(PENDULUM.problem, DOWN, 9.0), TypeError, "Give it a mass"),
        (lambda: jax.jit(lambda g: jn.modes(PENDULUM, DOWN, g))(9.0), TypeError, "under jit"),
        (lambda: jn.Motion(FALLING), ValueError, "needs a mass"),
        (lambda: jn.Motion(FALLING, mass=[1, -2]), ValueError, "mass is negative"),
        (lambda: jn.Motion(FALLING, jn.Nonlocal(jnp.vdot)), TypeError, "cannot be Nonlocal"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize(("corner", "words"), [(2, "mass is negative"), (0, "not symmetric")])
def test_a_bad_mass_with_a_positive_diagonal_is_named(corner, words):
    M = np.eye(4)
    M[0, 3], M[3, 0] = 2, corner
    with pytest.raises(ValueError, match=words):
        jn.modes(LINEAR, np.zeros(4), (M, np.eye(4), np.eye(4)))


def test_a_mode_whose_drag_pushes_only_unknowns_at_rest():
    """Schrödinger's equation with Pauli's second matrix."""
    pauli = np.array([[0, -1j], [1j, 0]])
    spin = jn.Problem(lambda z, e, _: jnp.vdot(e, pauli @ z).real, jn.Euclidean(2, complex=True))
    motion = jn.Motion(spin, drag=lambda z, v, e, _: jnp.vdot(e, -1j * v).real)
    assert_allclose(jn.modes(motion, np.zeros(2, complex)).eigenvalues, [1j, 1j])
