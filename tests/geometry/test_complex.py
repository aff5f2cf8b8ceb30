"""Complex unknowns, against eigenvalues, exact solutions and the same problems in real pairs."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import skfem
from support import ends, segments

import jaxnewton as jn
from jaxnewton import fem
from jaxnewton.kernels import in_real_arithmetic

PLANE = jn.Euclidean(complex=True)
RANDOM = np.random.default_rng(0)


def noise(*shape):
    return RANDOM.normal(size=shape) + 1j * RANDOM.normal(size=shape)


HERMITIAN = noise(4, 4)
HERMITIAN = HERMITIAN + HERMITIAN.conj().T
LEVELS, STATES = np.linalg.eigh(HERMITIAN)
CURVED = [
    jn.Sphere(1, complex=True),
    jn.Sphere(3, complex=True, exponential=True),
    jn.Stiefel(4, 2, complex=True),
    jn.Stiefel(2, 2, complex=True),
    jn.Stiefel(6, 4, complex=True),
    jn.Grassmann(4, 2, complex=True),
]


@pytest.mark.parametrize("manifold", [jn.Euclidean(2, 3, complex=True), *CURVED], ids=repr)
def test_the_basis_is_orthonormal_tangent_and_complete(manifold):
    @jax.jit
    def geometry(key):
        y, z = manifold.random_point(key, 2)
        basis, curve = manifold.basis(y), manifold.curve(y, z, 4)
        moved = manifold.retract(y, 0.3 * basis.sum(axis=0))
        return (
            basis,
            z,
            manifold.project_tangent(y, z),
            manifold.contains(jnp.vstack([curve, moved[None]])),
        )

    basis, z, tangent, is_on = map(np.asarray, geometry(jax.random.key(1)))
    rows = basis.reshape(manifold.dim, -1)
    assert z.imag.any()
    assert is_on.all()
    np.testing.assert_allclose((rows.conj() @ rows.T).real, np.eye(manifold.dim), atol=1e-14)
    np.testing.assert_allclose((rows.conj() @ z.ravel()).real @ rows, tangent.ravel(), atol=1e-14)


@pytest.mark.mixes_types
@pytest.mark.as_shipped
def test_real_arithmetic_computes_the_same():
    matrix = noise(3, 3)

    def mixed(z, w):
        rolled = jnp.concatenate([z[1:], jnp.where(z.real > 0, z, 2j)[:1]])
        return [
            (matrix @ z - rolled.conj() * w) / (z + 2) + jnp.exp(1j * z.imag - w) / 3,
            z**3 + jnp.square(w) - z**-2 + jnp.fft.fft(z)[np.array([2, 0, 0])] + z.real * 1j,
            abs(z) + abs(w) ** 3 + abs(z) ** -1.5 + abs(z) * abs(w) + abs(1e-200 * z) * 1e200,
            jnp.vdot(z, w) + jnp.outer(z, w.real).sum() + jax.nn.relu(z.real).sum(),
        ]

    inputs = noise(3), noise(3)
    found, true = (jax.jit(f)(*inputs) for f in (in_real_arithmetic(mixed), mixed))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-13), found, true)


@pytest.mark.parametrize(
    "square",
    [lambda z: abs(z) ** 2, lambda z: abs(z) * abs(z), lambda z: abs(z) ** 2.0 + abs(z) ** 5],
)
def test_the_square_of_a_modulus_keeps_its_curvature_at_zero(square):
    """By JAX's own rule for abs, the matrix would be zero."""
    problem = jn.Problem.from_energy(lambda z, args: -square(z), PLANE)
    np.testing.assert_array_equal(jn.linearize(problem, 0.0).matrix, -2 * np.eye(2))


def test_a_square_that_is_not_recognised_fails_aloud():
    problem = jn.Problem.from_energy(lambda z, args: (abs(z) / 2) ** 2, PLANE)
    assert not np.isfinite(jn.linearize(problem, 0j).matrix).any()


CUBE_ROOT = jn.Problem(lambda z, e, c: (e.conj() * (z**3 - c)).real, PLANE)


@pytest.mark.as_shipped
def test_a_root_and_its_derivatives_in_jaxs_convention():
    def root(c):
        return jn.solve(CUBE_ROOT, 1, c).value

    c = 1 + 0.5j
    np.testing.assert_allclose(root(c), c ** (1 / 3), rtol=1e-15)
    np.testing.assert_allclose(jax.grad(root, holomorphic=True)(c), c ** (-2 / 3) / 3)


def test_a_path_of_complex_args_goes_round_a_branch_cut():
    turns = np.exp(1j * np.linspace(0, 2 * np.pi, 9))
    path = jn.follow_path(CUBE_ROOT, 1, turns)
    np.testing.assert_allclose(path.value[-1], np.exp(2j * np.pi / 3))


@pytest.mark.mixes_types
def test_single_precision_stays_single():
    found = jn.solve(CUBE_ROOT, np.complex64(1 + 1j), 8.0).value
    assert found.dtype == np.complex64
    assert abs(found - 2) < 1e-6


@pytest.mark.slow
def test_a_subspace_with_its_excitations():
    problem = jn.Problem.from_energy(
        lambda y, args: jnp.vdot(y, HERMITIAN @ y).real, jn.Grassmann(4, 2, complex=True)
    )
    found = jn.minimize(problem, np.eye(4)[:, :2])
    np.testing.assert_allclose(found.energy, LEVELS[:2].sum())
    verdict = jn.stability(problem, found.value)
    assert verdict.kind == "minimum"
    assert jn.check(problem, found.value).ok
    np.testing.assert_allclose(verdict.eigenvalues[:2], 2 * (LEVELS[2] - LEVELS[1]))
    np.testing.assert_allclose(np.linalg.norm(STATES[:, 2].conj() @ verdict.vectors[0]), 1)


@pytest.mark.slow
def test_descent_goes_downhill_and_a_fixed_entry_holds_the_phase():
    def energy(y, args):
        return jnp.vdot(y, HERMITIAN @ y).real

    sphere, start = jn.Sphere(4, complex=True), np.array([0.6j, 0.8, 0, 0])
    near = jn.descend(jn.Problem.from_energy(energy, sphere), start, optax.sgd(0.05))
    np.testing.assert_allclose(energy(near, None), LEVELS[0])
    held = jn.Problem.from_energy(energy, sphere, fixed=np.arange(4) == 0)
    found = jn.minimize(held, start).value
    force = (HERMITIAN @ found)[1:]
    np.testing.assert_allclose(force, np.vdot(found[1:], force) / 0.64 * found[1:])
    assert abs(found[0] - 0.6j) < 1e-15


def test_constraints_and_bounds_beside_a_real_leaf():
    def energy(x, args):
        return jnp.sum(abs(x["z"] - (3 + 4j)) ** 2) + (x["r"] + 1) ** 2

    problem = jn.Problem.from_energy(energy, {"r": jn.Euclidean(), "z": PLANE}).subject_to(
        jn.Bounds(lower=0),
        jn.Constraint(lambda x, row, args: abs(x["z"][0]) ** 2, {"z": [0]}, upper=1),
        jn.Constraint(lambda x, args: x["z"][1].imag + 1),
    )
    found = jn.minimize(problem, {"r": 1.0, "z": np.zeros(2)})
    np.testing.assert_allclose(found.value["z"], [0.6 + 0.8j, 3 - 1j])
    np.testing.assert_allclose(found.multipliers[1], [-4])
    assert found.value["r"] == 0


def test_a_branch_of_a_twisted_chain_has_complex_events(caplog):
    """ψ = 0 gives way at the lowest eigenvalue of the chain, whatever the vector potential."""
    count, link = 12, np.exp(0.3j)
    terms = [
        jn.Term(lambda u, row, args: abs(u[1] - link * u[0]) ** 2, segments(count)),
        jn.Term(lambda u, row, mu: abs(u[0]) ** 4 - mu * abs(u[0]) ** 2, np.arange(count)),
    ]
    problem = jn.Problem.from_energy(terms, PLANE, fixed=ends(count))
    with caplog.at_level(logging.INFO, "jaxnewton"):
        branch = jn.follow_branch(problem, np.zeros(count), (0, 0.2))
    assert "entry-wise" in caplog.text
    assert "falls back" not in caplog.text
    assert branch.value.dtype == complex
    assert branch.value.shape[1:] == (count,)
    np.testing.assert_allclose(branch.events[0].parameter, 2 - 2 * np.cos(np.pi / 11), rtol=1e-6)
    assert branch.unstable[-1] == 2


def test_an_outgoing_wave_in_finite_elements():
    """u'' + k²u = 0 with u(0) = 1 and u'(1) = iku(1), where k² is a known complex field."""
    k, mesh = 5 + 0.5j, skfem.MeshLine(np.linspace(0, 1, 41))
    mesh = mesh.with_boundaries({"left": lambda p: p[0] == 0, "right": lambda p: p[0] == 1})
    space = fem.Space(mesh, PLANE, 2, fixed="left")

    def inside(u, v, point, square):
        return (jnp.vdot(v.grad, u.grad) - square.value * u.value * v.value.conj()).real

    def outlet(u, v, point, args):
        return (-1j * k * u.value * v.value.conj()).real

    problem = fem.weak_form([inside, fem.Integral(outlet, boundary="right")], space)
    square = fem.Field(space, space.interpolate(lambda point: k**2))
    u = jn.solve(problem, space.interpolate(lambda point: 1), square).value
    np.testing.assert_allclose(u, np.exp(1j * k * space.points[:, 0]), atol=2e-6)
    np.testing.assert_allclose(space.evaluate(u, [0.31]), np.exp(0.31j * k), atol=2e-5)
    mean = fem.integrate(lambda u, point, args: u.value, space, u)
    np.testing.assert_allclose(mean, (np.exp(1j * k) - 1) / (1j * k), atol=1e-6)
    np.testing.assert_allclose(space.project(lambda u, p, a: 1j * u.value, space, u), 1j * u)
    line = fem.Space(mesh, jn.Euclidean(), 2)
    np.testing.assert_allclose(
        line.project(lambda u, p, a: u.value.imag, space, u), u.imag, atol=1e-12
    )


def test_a_projected_phase_field_from_a_constant_start():
    mesh = skfem.MeshTri().refined(2)
    sides = lambda point: point[0] % 1 == 0  # noqa: E731
    space = fem.Space(mesh, jn.Sphere(1, complex=True), fixed=sides, projected=True)
    problem = fem.energy(lambda u, point, args: jnp.sum(abs(u.grad) ** 2), space)
    found = jn.solve(problem, np.exp(0.5j * (space.points[:, :1] == 1))).value
    np.testing.assert_allclose(found, np.exp(0.5j * space.points[:, :1]), atol=1e-7)


def test_files_hold_both_parts(tmp_path):
    mesh = skfem.MeshTri().refined(1)
    spaces = {
        "psi": fem.Space(mesh, PLANE, 2),
        "spinor": fem.Space(mesh, jn.Euclidean(2, complex=True)),
        "cells": fem.Space(mesh, PLANE, 0),
        "mean": fem.Global(PLANE),
    }
    x = {"psi": noise(3, 25), "spinor": noise(3, 9, 2), "cells": noise(3, 8), "mean": noise(3)}
    fem.write_vtu(tmp_path / "run.pvd", spaces, x)
    jax.tree.map(np.testing.assert_array_equal, fem.read_vtu(tmp_path / "run.pvd", spaces), x)
    part = {"psi.imag": fem.Space(mesh, jn.Euclidean(), 2)}
    found = fem.read_vtu(tmp_path / "run.pvd", part, step=0)["psi.imag"]
    np.testing.assert_array_equal(found, x["psi"][0].imag)
    with pytest.raises(ValueError, match="both be named 'psi"):
        fem.write_vtu(tmp_path / "a.vtu", spaces | part, x | {"psi.imag": found})


def _solved(energy, manifold=PLANE, start=1j, **options):
    return jn.solve(jn.Problem.from_energy(energy, manifold, **options), start)


MISTAKES = {
    r"H @ psi\).real": lambda: _solved(lambda z, args: z * z.conj()),
    r"equations\).real": lambda: jn.solve(jn.Problem(lambda z, e, args: z * e, PLANE), 1j),
    r"must take \(x, e, args\)": lambda: jn.solve(jn.Problem(lambda z, e: 0.0, PLANE), 1j),
    "take complex=True": lambda: _solved(lambda x, args: x**2, jn.Euclidean()),
    "True or False": lambda: jn.Sphere(2, complex="yes"),
    "takes no bundle": lambda: _solved(abs, bundle=jn.KernelBundle(lambda y, args: y)),
    "real Euclidean leaves": lambda: jn.solve(CUBE_ROOT.subject_to(jn.Bounds(0)), 1j, 1 + 0j),
    r"have shape \(2,\)": lambda: _solved(abs, jn.Sphere(2, complex=True), np.ones(3)),
    "which frame": lambda: _solved(abs, CURVED[-1], np.eye(4, 2), fixed=np.eye(4, 2) > 0),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
