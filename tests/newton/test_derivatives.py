"""Derivatives through `solve`, against differences. The geodesic's matrix is not symmetric."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import arc, each_solver_slowly, elastic, geodesic_plain, on_the_host, segments

import jaxnewton as jn

START, H, ENDS = arc(5)
WEIGHTS = np.random.default_rng(0).normal(size=START.shape)


def differences(f, p, h=1e-5):
    return np.stack([(f(p + h * e) - f(p - h * e)) / (2 * h) for e in np.eye(len(p))], axis=-1)


class Scaled(eqx.Module):
    factor: jax.Array

    def __call__(self, x, e, h, strength):
        return elastic(x, e, h, self.factor * strength)


def loss(p, solver):
    """p reaches args, a module, a closure, a term's data, and a boundary value."""
    terms = [
        jn.Term(Scaled(p[1]), segments(7), H + p[3] * np.arange(6.0)),
        jn.Term(lambda x, e, *_: p[2] * x[0, 0] * e[0, 1], np.arange(7)),
    ]
    x0 = jnp.asarray(START).at[0].set(jnp.array([jnp.sin(p[4]), 0, jnp.cos(p[4])]))
    problem = jn.Problem(terms, jn.Sphere(3), fixed=ENDS)
    return jnp.vdot(
        WEIGHTS, jn.solve(problem, x0, p[0], linear_solver=solver, fallback=False).value
    )


P = np.array([2.0, 0.7, 0.1, 0.01, 0.5])


@pytest.fixture(scope="module")
def expected():
    value = jax.jit(lambda p: loss(p, jn.DenseLU()))
    return differences(value, P), differences(lambda p: differences(value, p, 1e-4), P, 1e-4)


@on_the_host
def test_gradient_and_jvp(solver, expected):
    @jax.jit
    def derivatives(p):
        _, push = jax.linearize(lambda p: loss(p, solver), p)
        return jax.vmap(push)(jnp.eye(5)), jax.linear_transpose(push, p)(1.0)[0]

    assert (abs(expected[0]) > 1e-3).all()
    assert_allclose(derivatives(P), [expected[0]] * 2, rtol=1e-7)


@on_the_host
def test_hessian(solver):
    def residual(x, e, _, p):  # solved by (a², b a⁴), with a matrix that is not symmetric
        return (jnp.sqrt(x[0]) - p[0]) * e[0] + (x[1] - p[1] * x[0] ** 2) * e[1]

    problem = jn.Problem(jn.Term(residual, [[0, 1]]), jn.Euclidean())
    hessian = jax.hessian(
        lambda p: jn.solve(problem, np.ones(2), p, linear_solver=solver, fallback=False).value[1]
    )
    assert_allclose(jax.jit(hessian)(np.array([2.0, 3.0])), [[144, 32], [32, 0]], atol=1e-7)


def test_hessian_on_the_sphere(expected):
    hessian = jax.jit(jax.hessian(lambda p: loss(p, None)))(P)
    assert_allclose(hessian, expected[1], rtol=1e-4, atol=1e-6)


def test_without_jit_and_with_coupling():
    problem, start = geodesic_plain(5, coupling=1)

    def height(p):
        return jn.solve(problem, start, p[0], fallback=False).value[2, 1]

    p = np.array([3.0])
    assert_allclose(jax.grad(height)(p), differences(height, p), rtol=1e-7)


def test_third_derivatives_in_reverse():
    problem = jn.Problem(lambda x, e, p: (x**3 - p) * e, jn.Euclidean())
    third = jax.grad(jax.grad(jax.grad(lambda p: jn.solve(problem, 1.0, p, fallback=False).value)))
    assert_allclose(jax.jit(third)(8.0), 10 / 27 * 8 ** (-8 / 3), rtol=1e-12)


def test_the_manifold_and_the_bundle_may_depend_on_parameters():
    def top(radius):
        circle = jn.LevelSet(lambda y: y @ y - radius**2, 2)
        problem = jn.Problem(lambda x, e, _: e[0] + e[1], circle)
        return jn.solve(problem, radius * np.array([0.6, 0.8]), fallback=False).value[0] ** 2

    assert_allclose(jax.jit(jax.value_and_grad(jax.grad(top)))(3.0), (3, 1))

    def direction(b):  # of the eigenvector (2, b − 1) of [[1, 2], [0, 1]] and diag(1, 1/b)
        bundle = jn.KernelBundle(lambda x, b: jnp.array([x[0], x[1] / b]))
        problem = jn.Problem(
            lambda x, e, _: e @ np.array([[1.0, 2], [0, 1]]) @ x, jn.Sphere(2), bundle=bundle
        )
        x = jn.solve(problem, [0.6, 0.8], b, fallback=False).value
        return x[1] / x[0]

    assert_allclose(jax.jit(jax.value_and_grad(direction))(3.0), (1, 0.5))


def test_a_problem_is_a_pytree():
    class Root(eqx.Module):
        square: jax.Array

        def __call__(self, x, e, _):
            return (x**2 - self.square) * e

    problem = jn.Problem(Root(jnp.array(4.0)), jn.Euclidean(), fixed=False)
    gradient = jax.jit(jax.grad(lambda problem: jn.solve(problem, 1.0).value))(problem)
    assert_allclose(gradient.residual.square, 0.25)


def test_memory_does_not_grow_with_the_steps():
    n = 2000
    problem = jn.Problem(lambda x, e, p: e @ (x**3 - p), jn.Euclidean(), coupling=0)

    def memory(steps):
        gradient = jax.grad(
            lambda p: jn.solve(problem, np.ones(n), p, max_steps=steps, fallback=False).value.sum()
        )
        return jax.jit(gradient).lower(np.ones(n)).compile().memory_analysis().temp_size_in_bytes

    assert memory(100) < memory(5) + 8 * n


@pytest.mark.slow
@each_solver_slowly
def test_hessians_of_a_batch_where_kernels_are_in_use(solver):
    """Each node solves x³ = p w, and is tied to its neighbours by springs of no stiffness."""
    weights = np.linspace(1, 2, 601)

    def element(x, e, w, p):
        return (x**3 - p[0] * w) @ e + p[1] * (x[1] - x[0]) * (e[1] - e[0])

    problem = jn.Problem(jn.Term(element, segments(601), weights[segments(601)]), jn.Euclidean())

    def total(p):
        options = {"linear_solver": solver, "fallback": False}
        return jn.solve(problem, np.ones(601), (p, 0.0), **options).value.sum()

    p = np.array([1.0, 2.0])
    curvatures = jax.jit(jax.vmap(jax.hessian(total)))(p)
    assert_allclose(curvatures, -2 / 9 * p ** (-5 / 3) * np.cbrt(weights).sum(), rtol=1e-8)
