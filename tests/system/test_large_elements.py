"""Elements too large for a kernel: gathered at once, and assembled a few at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnewton as jn
from jaxnewton.kernels import _loops


@pytest.mark.parametrize("count", [1, 23])
@pytest.mark.as_shipped
def test_the_matrix_is_that_of_the_plain_residual(count, monkeypatch):
    """23 rows leave the last chunk short. An element may list a node twice."""
    random, chunked, in_chunks = np.random.default_rng(count), [], _loops._in_chunks
    monkeypatch.setattr(_loops, "_in_chunks", lambda *a: chunked.append(a[2]) or in_chunks(*a))
    nodes, weights = random.integers(0, 30, (count, 12)), random.normal(size=count)
    mixing = random.normal(size=(200, 36)) / 6

    def energy(x, weight, _):
        return weight * jnp.cos(mixing @ x.ravel()).sum()

    def whole(x, _):
        return jax.vmap(energy, (0, 0, None))(x[nodes], weights, None).sum()

    x, fixed = jax.vmap(jn.Sphere(3).project)(random.normal(size=(30, 3))), np.arange(30) % 7 == 0
    by_terms, plain = (
        jn.linearize(jn.Problem.from_energy(own, jn.Sphere(3), fixed=fixed), x)
        for own in (jn.Term(energy, nodes, weights), whole)
    )
    assert chunked == [count]
    assert_allclose(by_terms.rhs, plain.rhs, atol=1e-11)
    assert_allclose(by_terms.matrix.toarray(), plain.matrix, atol=1e-11)
