"""Entry-wise kernels against vmap, and staged functions."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnewton as jn
from jaxnewton.kernels import Kernel, Style, map_rows, stage
from jaxnewton.system import System, prepare
from problems import beam, geodesic, harmonic_map, obstacle, rod

ROWS = np.random.default_rng(0).uniform(0.1, 0.9, (5, 3, 3))
FUNCTIONS = {
    "products": lambda a: jnp.einsum("ij,jk,ik->i", a, a.T, a) + jnp.cross(a[0], a[1]) / a.prod(),
    "moves": lambda a: jnp.pad(jnp.tile(a[::-1, ::2], (1, 2)), 1).T.reshape(2, -1),
    "joins": lambda a: jnp.stack([*jnp.split(jnp.roll(a, 1), 3)[1:], jnp.triu(a)[:1]], axis=1),
    "indices": lambda a: a[np.array([2, 0]), 1:].at[0, 1].set(7.0).at[np.array([1, 1])].add(2.0),
    "gradient": jax.grad(lambda a: jnp.sum(a[np.array([0, 0, 2])] ** 3) * jnp.trace(a)),
    "choices": lambda a: jnp.where(a > 0.5, jax.nn.relu(a - 0.6), a[a[:, 0].argmax(), 0]).max(0),
    "branches": lambda a: jax.lax.cond(a[0, 0] > 0.5, jnp.sin, lambda b: b**-2, a),
    "functions": lambda a: jnp.arctan2(jnp.log1p(a), jnp.hypot(a, 2.0) ** a).clip(0.1, 0.3),
    "rotations": lambda a: jax.jacfwd(lambda w: jn.rotation_log(jn.rotation_exp(w)))(3 * a[0]),
    "constants": lambda a: (0 * a, jnp.arange(3) // 2, (a[0] < 2).all()),
}


def kernel_of(function, limit=6000):
    return Kernel(function, (jax.ShapeDtypeStruct((3, 3), np.float64),), limit)


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_entrywise_equals_vmap(function):
    kernel = kernel_of(function)
    assert kernel.program is not None
    for rows in (ROWS, np.tile(ROWS, (101, 1, 1))):  # side by side, and in a multimap
        pairs = jax.jit(kernel.map)(rows), jax.jit(jax.vmap(function))(rows)
        jax.tree.map(
            lambda a, b: assert_allclose(1.0 * a, 1.0 * b, atol=1e-13, strict=True),
            *jax.device_get(pairs),
        )


@pytest.mark.parametrize(
    ("function", "limit"),
    [(jnp.linalg.inv, 6000), (lambda a: a @ a @ a, 50)],
    ids=["unknown", "long"],
)
def test_falls_back_to_vmap(function, limit):
    kernel = kernel_of(function, limit)
    assert kernel.program is None
    assert_allclose(kernel.map(ROWS), jax.vmap(function)(ROWS))


@pytest.mark.mixes_types
def test_many_results_of_mixed_types_over_many_rows():
    def function(a, b, flag):
        products = jnp.outer(a, a + b)
        return jnp.where(flag, products, 2 * products), jnp.sqrt(b) + flag, a > b, a[0], 1.5

    rng = np.random.default_rng(0)
    a, b = rng.random((2, 2001, 10))
    rows = a, b.astype(np.float32), a[:, 0] < 0.5
    ours = jax.jit(lambda *rows: map_rows(function, *rows))(*rows)
    for own, expected in zip(ours, jax.jit(jax.vmap(function))(*rows), strict=True):
        assert own.dtype == expected.dtype
        assert_allclose(1.0 * own, 1.0 * expected, rtol=4 * np.finfo((1.0 * own).dtype).eps)


def test_zeros_fold_and_operations_are_shared():
    program = kernel_of(lambda a: jnp.eye(3) @ a[0] * a[1] + a[1] * a[0]).program
    assert len(program.operations) == 6


def harmonic():
    problem, space = harmonic_map.build(3)
    return problem, space.interpolate(harmonic_map.dented)


@pytest.mark.parametrize(
    ("build", "args"),
    [
        (lambda: geodesic.build(5), 3.0),
        (lambda: obstacle.build(5), (5.0, 0.4)),
        (lambda: rod.build(5), None),
        (
            lambda: beam.build(3, 1.0, 0.5, np.ones((2, 3))),
            {"dead": np.ones(3), "follower": np.ones(3)},
        ),
        (harmonic, None),
    ],
    ids=["geodesic", "obstacle", "rod", "beam", "harmonic map"],
)
def test_shipped_problems_are_entrywise_and_match_vmap(build, args, caplog):
    system, x, numbers = prepare(*build(), args).inputs
    assert system.domain.style is Style.FASTEST
    with caplog.at_level(logging.INFO, "jaxnewton"):
        fast = jax.jit(System.assemble)(system, x, numbers)
    assert "system of an element is entry-wise" in caplog.text
    assert "falls back" not in caplog.text
    slow = jax.jit(System.assemble)(system.plain(), x, numbers)
    pairs = jax.device_get((fast, slow))
    jax.tree.map(lambda a, b: assert_allclose(1.0 * a, 1.0 * b, atol=1e-12), *pairs)


def test_staged_functions_are_equal_only_if_they_compute_the_same():
    def code(factor=2.0, table=(1.0, 2.0), slope=1.0, array=1.0):
        weights = jnp.full(2, array)

        @jax.custom_jvp
        def special(x):
            return x

        special.defjvps(lambda t, _, x: slope * t)
        return stage(lambda x: special(factor * x) + np.array(table) * weights, np.ones(2)).code

    assert code() == code() == code(array=5.0)
    assert all(
        code() != other for other in (code(factor=3.0), code(table=(1.0, 3.0)), code(slope=2.0))
    )
