"""Beck's column and the skyrmion's spin waves, against their ordinary differential equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

import jaxnewton as jn
from problems import beck, skyrmion, spin_waves

pytestmark = pytest.mark.slow


def test_becks_column_flutters_where_two_roots_of_its_determinant_meet():
    def determinant(load, w):
        """Of w'''' + P w'' = ω² w, with w = w' = 0 at the foot and w'' = w''' = 0 at the tip."""
        a, b = np.sqrt(np.hypot(load / 2, w) + np.array([-load, load]) / 2)
        return load**2 + 2 * w**2 * (1 + np.cosh(a) * np.cos(b)) + load * w * np.sinh(a) * np.sin(b)

    def double_root(z):
        return determinant(*z), determinant(z[0], z[1] + 1e-4) - determinant(z[0], z[1] - 1e-4)

    expected = scipy.optimize.fsolve(double_root, [20, 11])
    assert_allclose(expected[0], 20.05, atol=5e-3)
    branch = jn.follow_branch(*beck.build(200), (15, 25), max_step=0.2)
    (event,) = branch.events
    assert_allclose([event.parameter, event.frequency], expected, rtol=1e-4)
    assert list(branch.unstable[[0, -1]]) == [0, 2]


def breathing_frequency(cells=800):
    """In lengths √(A/K), for m with the polar angle θ(r), which leans sideways by β(r)."""
    A, D, K, M = (spin_waves.MATERIAL[key] for key in "ADKM")
    d, edge = D / (A * K) ** 0.5, skyrmion.RADIUS * (K / A) ** 0.5
    r, h = edge * (np.arange(cells) + 0.5) / cells, edge / cells
    unit = np.eye(cells + 1)
    mean, slope = (unit[1:] + unit[:-1]) / 2, np.diff(unit, axis=0) / h

    def energy(theta, lean):
        cos = jnp.cos(lean)
        m = jnp.stack([jnp.sin(theta) * cos, jnp.sin(lean), jnp.cos(theta) * cos])
        (out, around, up), change = m @ mean.T, m @ slope.T
        across, chirality = out**2 + around**2, up * (change[0] + out / r) - out * change[2]
        return r @ ((change**2).sum(axis=0) + across * (1 + r**-2) + d * chirality)

    nodes, none = np.linspace(0, edge, cells + 1), np.zeros(cells + 1)
    theta = -2 * np.arctan(np.sinh(nodes) / np.sinh(0.44 * edge))
    gradient, hessians = jax.jit(jax.grad(energy)), jax.jit(jax.hessian(energy, (0, 1)))
    for _ in range(8):
        (bending, _), (_, leaning) = hessians(theta, none)
        theta[1:] -= np.linalg.solve(bending[1:, 1:], gradient(theta, none)[1:])
    coupling = (mean.T @ (r[:, None] * mean))[1:, 1:]
    mass = coupling @ np.linalg.solve(leaning[1:, 1:], coupling)
    lowest = scipy.linalg.eigvalsh(mass, bending[1:, 1:])[-1] ** -0.5
    return lowest * spin_waves.GYROMAGNETIC * K / M


def test_the_skyrmion_breathes_as_its_radial_equation_says():
    motion, _, rest = spin_waves.build(4)
    found = jn.modes(motion, rest, spin_waves.MATERIAL | {"damping": 0.0}, count=4)
    assert_allclose(found.frequencies[2], breathing_frequency(), rtol=5e-3)
    assert abs(found.eigenvalues.real).max() < 1e-8 * found.frequencies[0]
    assert abs((np.asarray(found.vectors) * np.asarray(rest)).sum(axis=-1)).max() < 1e-12
