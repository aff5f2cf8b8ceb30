"""jit, vmap, grad and scan in any order, and no needless compilation."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import each_solver, geodesic_terms, on_the_host

import jaxnewton as jn
from problems import geodesic, harmonic_map, rod


def residual(x, e, _, p):
    """The solution is t = √p, and v along (1, t)."""
    return (x["t"][0] ** 2 - p) * e["t"][0] - e["v"][0] @ jnp.append(1, x["t"])


PROBLEM = jn.Problem(jn.Term(residual, [0]), {"t": jn.Euclidean(), "v": jn.Sphere(2)})
START = {"t": 1.0, "v": [0.6, 0.8]}


def slope(p, **options):
    solution = jn.solve(PROBLEM, START, p, **options)
    return solution.value["v"][1] / solution.value["v"][0], solution


TRANSFORMS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda p: jax.vmap(f)(jnp.stack([p + 1, p]))[1],
    "scan": lambda f: (
        lambda p: jax.lax.scan(lambda _, q: (None, f(q)), None, jnp.stack([p, p + 1]))[1][0]
    ),
    "grad": jax.grad,
}
ORDERS = [(*order, "jit") for order in itertools.permutations(["vmap", "scan", "grad"])]


@pytest.mark.parametrize(
    "order", [*ORDERS, ("jit", "vmap", "grad"), ("grad", "jit", "vmap")], ids="-".join
)
def test_transforms_compose(order):
    def f(p):
        return slope(p)[0]

    for name in order:
        f = TRANSFORMS[name](f)
    assert_allclose(f(jnp.array(4.0)), 0.25, rtol=1e-12)


@on_the_host
def test_a_failed_member_stops_no_other_and_spoils_no_gradient(solver):
    def total(shared, own):
        slopes, solutions = jax.vmap(
            lambda p: slope(shared * p, throw=False, linear_solver=solver, fallback=False)
        )(own)
        return slopes.sum(), solutions

    own = np.array([4.0, -1.0, np.nan, 9.0])
    gradient = jax.jit(jax.grad(lambda s, p: total(1.0, s + p), (0, 1), has_aux=True))
    (shared, each), solutions = gradient(0.0, own)
    assert solutions.converged.tolist() == [True, False, False, True]
    assert solutions.status[2] == jn.Status.NONFINITE_RESIDUAL
    assert solutions.message.startswith("Member 1 ")
    assert_allclose(each, [1 / 4, 0, 0, 1 / 6], rtol=1e-9)
    assert_allclose(shared, 1 / 4 + 1 / 6, rtol=1e-9)


def test_throw_names_the_member():
    with pytest.raises(Exception, match="Member 1 of the batch"):
        jax.vmap(lambda p: slope(p)[0])(np.array([4.0, -1.0])).block_until_ready()


@pytest.mark.as_shipped
def test_a_batch_equals_its_members():
    problem, start = geodesic_terms(10)
    strengths = np.array([0.5, 3.0, 2.0])
    batch = jax.vmap(lambda s: jn.solve(problem, start, s))(strengths)
    alone = [jn.solve(problem, start, s) for s in strengths]
    assert batch.steps.tolist() == [solution.steps for solution in alone]
    assert_allclose(batch.value, [solution.value for solution in alone], atol=1e-14)


def test_new_values_and_rebuilt_problems_do_not_compile(compilations):
    jn.solve(*geodesic.build(10), 3.0)
    before = len(compilations)
    assert before
    for strength in (2.5, np.float64(1), np.array(2.0)):
        jn.solve(*geodesic.build(10), strength)
    assert len(compilations) == before


def test_a_new_lambda_compiles_only_if_it_differs(compilations):
    def root(array, number):
        return jn.solve(
            jn.Problem(lambda x, e, _: (number * x - array) * e, jn.Euclidean()), 0.0
        ).value

    one, two = jnp.array(1.0), jnp.array(2.0)
    values, before = [root(one, 4.0)], len(compilations)
    values.append(root(two, 4.0))
    assert len(compilations) == before
    assert_allclose([*values, root(two, 8.0)], [0.25, 0.5, 0.25])


def harmonic():
    problem, space = harmonic_map.build(20)
    return problem, space.interpolate(harmonic_map.dented)


@pytest.mark.parametrize("build", [lambda: geodesic.build(50), lambda: rod.build(20), harmonic])
def test_lowers_for_cuda_without_a_host_callback(build, monkeypatch):
    problem, start = build()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    solve = jax.jit(lambda x, args: jn.solve(problem, x, args, throw=False))
    text = solve.trace(start, 3.0).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    assert "xla_cpu" not in text
    assert "lapack" not in text


def test_derivatives_lower_at_full_precision_too():
    problem = jn.Problem(lambda x, e, A: e @ A @ x, jn.Sphere(3))
    slope = jax.grad(lambda A: jn.solve(problem, [1, 0, 0], A, fallback=False).value[1])
    lines = jax.jit(slope).lower(np.diag([1.0, 2, 3])).as_text().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.as_shipped
def test_the_gpu_program_gives_the_same_numbers(monkeypatch):
    expected = jn.solve(*geodesic.build(10), 3.0).value
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert_allclose(jn.solve(*geodesic.build(10), 3.0).value, expected, atol=1e-13)


@each_solver
def test_float32(solver):
    expected = jn.solve(*geodesic.build(10), 3.0).value
    with jax.enable_x64(False):
        value = jn.solve(*geodesic.build(10), 3.0, linear_solver=solver).value
    assert value.dtype == np.float32
    assert_allclose(value, expected, atol=2e-6)


def test_the_rod_in_float32():
    with jax.enable_x64(False):
        lam = jn.solve(*rod.build(50)).value["lam"]
    assert_allclose(lam[0], [-27.135584634, -1.641714425, -5.014626736], rtol=1e-4)
