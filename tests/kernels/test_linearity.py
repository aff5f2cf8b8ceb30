"""The proof of linearity. Where it holds, no test of the residual is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxnewton as jn
from jaxnewton.kernels import stage
from jaxnewton.system import prepare
from problems import geodesic, harmonic_map, rod, thomson

X, E, OTHER = np.array([[0.3, -1.2, 2.0], [1.5, -0.25, 0.75], [-2.5, 3.25, 0.5]])
CLOSED_OVER = jnp.asarray([1.0, 0.0, -2.0])

LINEAR = {
    "products": lambda x, e: jnp.sin(x) @ e - (e * x**2).sum() + e @ CLOSED_OVER,
    "a sum from zero": lambda x, e: sum(e[i] / x[i] for i in range(3)),
    "a mask": lambda x, e: jnp.where(x > 0, e, 0).sum(),
    "moves": lambda x, e: jnp.diff(jnp.pad(e[::-1], 1))[1:] @ jnp.roll(x, 1),
    "a cross product": lambda x, e: jnp.cross(x, e) @ jnp.exp(x),
    "a derivative": lambda x, e: jax.jvp(lambda x: jnp.log(x @ x) * abs(x[1]), (x,), (e,))[1],
}
NOT_LINEAR = {
    "a constant": lambda x, e: x @ x,
    "plus a number": lambda x, e: x @ e + 1e-3,
    "plus a function of x": lambda x, e: (e - x) @ x,
    "plus a closure": lambda x, e: (e + CLOSED_OVER) @ x,
    "a square": lambda x, e: e @ e,
    "times a function of e": lambda x, e: (e * jnp.cos(e)).sum(),
    "a quotient": lambda x, e: x[0] / e[0],
    "a quotient of two": lambda x, e: e[1] / e[0],
    "masked by e": lambda x, e: jnp.where(e > 0, e, 0).sum(),
    "masked with ones": lambda x, e: jnp.where(x > 0, e, 1).sum(),
    "padded with ones": lambda x, e: jnp.pad(e, 1, constant_values=1).sum(),
    "joined to x": lambda x, e: jnp.append(e, x).sum(),
    "truncated": lambda x, e: e.astype(int).astype(float) @ x,
    "indexed by e": lambda x, e: lax.dynamic_slice(e, [jnp.argmax(e)], [1])[0],
    "a branch": lambda x, e: lax.cond(e[0] > 0, lambda: x @ e, lambda: 2 * x @ e),
    "a loop": lambda x, e: x[0] * e[0] * lax.fori_loop(0, 2, lambda i, s: s + e[i], 0.0),
    "a custom rule": lambda x, e: jax.nn.relu(e) @ x,
}


@pytest.mark.parametrize("name", [*LINEAR, *NOT_LINEAR])
def test_the_proof_agrees_with_the_values(name):
    form = (LINEAR | NOT_LINEAR)[name]
    values = jax.jit(jax.vmap(form, (None, 0)))(X, np.array([E, OTHER, 3 * OTHER - 5 * E]))
    is_linear = np.isclose(values[2], 3 * values[1] - 5 * values[0], rtol=1e-12)
    assert stage(form, X, E).is_plainly_linear([1]) == is_linear == (name in LINEAR)


def test_a_linear_residual_without_a_proof_is_solved():
    def residual(x, e, _=None):
        return ((e + x) - x) @ (x**3 - X)

    assert not stage(residual, X, E).is_plainly_linear([1])
    assert_allclose(jn.solve(jn.Problem(residual, jn.Euclidean(3)), X).value, np.cbrt(X))


def square():
    problem, space = harmonic_map.build(2)
    return problem, space.interpolate(harmonic_map.dented), None


@pytest.mark.parametrize(
    "build",
    [
        lambda: (*geodesic.build(3), 3.0),
        lambda: (*rod.build(3), None),
        lambda: (*thomson.build(3), None),
        square,
    ],
)
def test_the_gallery_needs_no_test(build):
    system, x, args = prepare(*build()).inputs
    traced = jax.make_jaxpr(system.is_linear)(x, args)
    assert "scan" not in str(traced)
