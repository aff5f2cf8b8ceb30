"""What users pass: accepted where it makes sense, and refused in their terms where not."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import skfem
from numpy.testing import assert_allclose
from support import geodesic_terms, segments

import jaxnewton as jn
from jaxnewton import fem

A = np.diag([1.0, 2.0, 3.0])
POLE = np.array([0.0, 0.0, 1.0])


def rayleigh(x, e, _):
    return jnp.vdot(x @ A.astype(x.dtype), e)


def pair(x, e, _):
    return rayleigh(x["v"], e["v"], _) + (x["t"] - 2) * e["t"]


def local(x, e, data, args):
    return jnp.vdot(x, e)


ONE = jn.Problem(rayleigh, jn.Sphere(3))
PAIR = jn.Problem(pair, {"t": jn.Euclidean(), "v": jn.Sphere(3)})


@pytest.mark.parametrize(
    "start",
    [[0, 0, 1], (0.0, 0.0, 1.0), np.array([0, 0, 1]), jnp.array([0.301511, 0.301511, 0.904534])],
)
def test_starts_that_work(start):
    assert_allclose(jn.solve(ONE, start).value, POLE, atol=1e-15, strict=True)


@pytest.mark.mixes_types
def test_float32_beside_float64():
    v = np.tile(np.float32([0.28, 0, 0.96]), (2, 1))
    assert jn.solve(PAIR, {"t": np.float64(1), "v": v}).value["v"].dtype == np.float64
    problem, start = geodesic_terms(30)  # its data are float64
    single = jn.solve(problem, start.astype(np.float32), 3.0).value
    assert single.dtype == np.float32
    assert_allclose(
        single, jn.solve(problem, start, 3.0).value, atol=30**2 * np.finfo(np.float32).eps
    )


@pytest.mark.parametrize("bad", [[0, 0, 0], [0, 0, 1.001], [np.nan, 0, 1]])
def test_a_start_off_the_manifold_names_leaf_and_node(bad):
    start = {"t": 1.0, "v": np.array([POLE, bad])}
    with pytest.raises(ValueError, match=r"node 1 of x\['v'\] is not on Sphere\(3\)"):
        jn.solve(PAIR, start)
    assert jn.solve(PAIR, start, throw=False).status is jn.Status.OFF_MANIFOLD


def test_a_start_off_the_manifold_is_named_under_jit():
    with pytest.raises(Exception, match=r"node 0 of x is not on Sphere\(3\)"):
        jax.jit(lambda x: jn.solve(ONE, x).value)(2 * POLE).block_until_ready()


@pytest.mark.parametrize("name", ["rtol", "atol"])
def test_a_tolerance_beyond_float32(name):
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"precision.*jax_enable_x64"):
        jn.solve(ONE, POLE, **{name: 1e-12})


@pytest.mark.parametrize(
    "residual",
    [
        lambda x, e, _: x @ e + e @ e,
        lambda x, e, _: x @ e + 1,
        lambda x, e, _: x @ x,
        [jn.Term(lambda x, e, *_: abs(e[0, 0]), [0])],
    ],
)
def test_a_residual_that_is_not_linear(residual):
    with pytest.raises(ValueError, match="not linear in the test vector"):
        jn.solve(jn.Problem(residual, jn.Sphere(3)), POLE)


@pytest.mark.mixes_types
def test_args_may_hold_things_that_are_not_numbers():
    def residual(x, e, args):
        return (args["f"](x) - {"two": 2}[args["name"]] * args["count"]) * e if args["on"] else 0

    args = {"f": jnp.exp, "name": "two", "count": 3, "on": True}
    assert_allclose(jn.solve(jn.Problem(residual, jn.Euclidean()), 1, args).value, np.log(6))


def test_args_may_hold_lists_and_random_keys():
    def residual(x, e, args):
        matrix, key = args
        return e @ (matrix @ x - jax.random.normal(key, (2,)))

    key = jax.random.key(0)
    x = jn.solve(jn.Problem(residual, jn.Euclidean(2)), [0, 0], ([[2, 0], [0, 2.0]], key)).value
    assert_allclose(2 * x, jax.random.normal(key, (2,)))


def solve(residual=rayleigh, x=POLE, manifold=None, **options):
    return jn.solve(jn.Problem(residual, manifold or jn.Sphere(3), **options), x)


REFUSALS = {
    r"Points of Sphere\(2\) have shape \(2,\)": lambda: solve(manifold=jn.Sphere(2)),
    "pytree like the manifold": lambda: jn.solve(PAIR, POLE),
    "dict of manifolds": lambda: jn.solve(ONE, {"v": POLE}),
    "real and imaginary parts": lambda: jn.solve(ONE, 1j * POLE),
    "no nodes": lambda: jn.solve(ONE, np.zeros((0, 3))),
    r"real scalar, but returned float64\[3\]": lambda: solve(lambda x, e, _: x * e),
    "returned NoneType": lambda: solve(lambda x, e, _: None),
    "theta_des < theta_acc": lambda: jn.AffineCovariant(theta_des=0.6),
    "alpha_fail": lambda: jn.AffineCovariant(alpha=2),
    "such as Sphere": lambda: jn.Problem(rayleigh, jn.Sphere),
    "list of Terms": lambda: jn.Problem([rayleigh], jn.Sphere(3)),
    r"boolean mask of shape \(2,\)": lambda: solve(x=[POLE, POLE], fixed=[0, 1]),
    "acts on one node": lambda: solve(transport=lambda y, y_new, e: e[:2]),
    "nodes 0 to 1": lambda: solve(jn.Term(local, segments(3)), [POLE, POLE]),
    "integer arrays": lambda: jn.Term(local, np.zeros((2, 2))),
    "one row for each summand": lambda: jn.Term(local, segments(3), np.ones(3)),
    "bandwidth": lambda: solve(coupling=1.5),
    "Leave coupling out": lambda: solve(jn.Term(local, [0]), coupling=1),
    "cannot be traced": lambda: jax.jit(lambda fixed: solve(fixed=fixed))(True),
    "max_steps": lambda: jn.solve(ONE, POLE, max_steps=0),
    "rtol must be": lambda: jn.solve(ONE, POLE, rtol=-1),
    "damping must be": lambda: jn.solve(ONE, POLE, damping=0.5),
    "linear_solver must be": lambda: jn.solve(ONE, POLE, linear_solver="lu"),
    "norm must return a scalar": lambda: jn.solve(ONE, POLE, norm=abs),
    "coupling=.*Terms.*Krylov": lambda: jn.solve(ONE, np.tile(POLE, (100_000, 1))),
    "needs an energy": lambda: jn.descend(ONE, POLE, optax.sgd(0.1)),
    "leading axis": lambda: jn.follow_path(ONE, POLE, (np.ones(2), np.ones(3))),
    "KernelBundle has a multiplier": lambda: jn.multiplier(ONE, POLE),
    r"n in Stiefel\(n, p\)": lambda: jn.Stiefel(2, 3),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()


def too_few(x):
    return x


LINE = fem.Space(skfem.MeshLine(), jn.Euclidean())


@pytest.mark.parametrize(
    ("problem", "names"),
    [
        (jn.Problem(too_few, jn.Euclidean()), "x, e, args"),
        (jn.Problem.from_energy(too_few, jn.Euclidean()), "x, args"),
        (jn.Problem.from_vector_field(too_few, jn.Euclidean()), "x, args"),
        (jn.Problem(jn.Term(too_few, [0, 1]), jn.Euclidean()), "x, e, data_row, args"),
        (jn.Problem.from_energy(jn.Term(too_few, [0, 1]), jn.Euclidean()), "x, data_row, args"),
        (fem.weak_form(too_few, LINE), "u, v, point, args"),
        (
            fem.energy(fem.Integral(too_few, boundary="boundary", normal=True), LINE),
            "u, point, args, normal",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_function_that_misfits_is_told_its_arguments(problem, names):
    with pytest.raises(TypeError, match=rf"must take \({names}\), but too_few"):
        jn.solve(problem, [0.0, 1.0])


def test_a_type_error_within_a_function_is_left_as_it_is():
    with pytest.raises(TypeError, match=r"^too_few\(\) takes"):
        jn.solve(jn.Problem(lambda x, e, _: too_few(x, e), jn.Euclidean()), 1.0)
