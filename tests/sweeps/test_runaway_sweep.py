"""Bodies under a net load. They have a minimum only if something holds them."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose
from support import segments

import jaxnewton as jn
from jaxnewton import Status, fem

pytestmark = pytest.mark.slow
COUNT = 300


def springs():
    return jn.Term(lambda u, row, args: COUNT * (u[1] - u[0]) ** 2 / 2, segments(COUNT))


def outside(u, args):
    load, hold, wall = args
    return hold * u**2 / 2 + wall * jnp.maximum(u - 1, 0) ** 2 / 2 - load * u


def chain():
    own = jn.Term(lambda u, row, args: outside(u[0], args) / COUNT, np.arange(COUNT))
    return jn.Problem.from_energy([springs(), own], jn.Euclidean()), COUNT


def nonlocal_chain():
    whole = jn.Nonlocal(lambda u, args: jnp.var(u) + outside(u.mean(), args))
    return jn.Problem.from_energy([springs(), whole], jn.Euclidean()), COUNT


def membrane():
    """Its gradient of a constant is round-off, and not zero."""
    mesh = skfem.MeshTri.init_circle(2)
    space = fem.Space(mesh, jn.Euclidean())
    return fem.energy(
        lambda u, _, args: u.grad @ u.grad + outside(u.value, args), space
    ), mesh.nvertices


def matrix():
    """Its energy is a sum of terms that cancel."""
    steps = np.diff(np.eye(20), axis=0) * np.linspace(1, 2, 19)[:, None]

    def energy(u, args):
        return u @ ((steps.T @ steps).astype(u.dtype) @ u) + outside(u, args).mean()

    return jn.Problem.from_energy(energy, jn.Euclidean()), 20


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("body", [chain, nonlocal_chain, membrane, matrix])
def test_a_loaded_body_runs_off_unless_it_is_held(body, dtype):
    problem, count = body()
    # In float32, the least load would be round-off from the start.
    weak, wall, loads = (1e-8, 1e6, [1e-3, 1, 30]) if dtype == np.float64 else (1, 1e3, [1, 30])

    def run(start, *args):
        x0 = start * np.cos(np.arange(count) / count, dtype=dtype)
        return jn.minimize(problem, x0, np.array(args, dtype), throw=False)

    for start, load in itertools.product([0, 1], loads):
        assert run(start, load, 0, 0).status is Status.UNBOUNDED, (start, load)
        held, walled = run(start, load, weak, 0), run(start, load, 0, wall)
        assert held.converged
        assert_allclose(held.value, load / weak, 1e-3)
        assert walled.converged
        assert_allclose(walled.value, 1 + load / wall, 1e-5)
