"""Never a false success, and always a cause: for every linear solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import arc, each_kind_of_solver, each_solver, elastic, geodesic_terms, segments

import jaxnewton as jn
from jaxnewton import Status

# Each acts on two unknowns, with a parameter. One compiled problem holds them all.
EQUATIONS = {
    "log": lambda x, p: jnp.log(x),
    "square": lambda x, p: x**2 - p,
    "parabola": lambda x, p: x**2 - 2 * x,
    "pole": lambda x, p: 1 / (x - p),
    "cusp": lambda x, p: jnp.sqrt(abs(x - 1)) + p,
    "exp": lambda x, p: jnp.exp(x) - p,
    "noisy": lambda x, p: jnp.log(p * jnp.exp(x)) - jnp.log(p) - 0.3,
    "zero": lambda x, p: x + x[::-1] ** 2 + 0.3 * x[::-1],
    "double": lambda x, p: jnp.array([x[0] - 3, x[1] ** 2]),
    "circle": lambda x, p: x * (x @ x - 2),
    "floating": lambda x, p: 0.1 * jnp.array([x[0] - 3 * x[1], (3 * x[1] - x[0]) / 7]) - p,
    "kink": lambda x, p: x - 2 + p * jnp.maximum(x - 1, 0),
    "jump": lambda x, p: x - 2 + p * (x > 1).astype(float),
    "norm": lambda x, p: x + jnp.linalg.norm(x) - 1,
    "trace": lambda x, p: jnp.array([x[0] - 55.5, x[1] ** 2 - p]),
    "product": lambda x, p: jnp.array([x[0] ** 2 - 2, x[0] * x[1] - p]),
    "logistic": lambda x, p: x * (x - p),
    "triple": lambda x, p: jnp.array([x[0] - 3 - x[1], x[1] ** 3]),
    "far": lambda x, p: jnp.sinh((x - 4.2e6) / 0.01 - 0.5) ** 3 + (x - 4.2e6) / 0.01 - 0.5,
    "cancelling": lambda x, p: jnp.exp(x) - 1 - p,
    "tan": lambda x, p: jnp.tan(x) - 1,
    "sqrt": lambda x, p: jnp.sqrt(x) - 1,
    "wild": lambda x, p: (
        jnp.array([jnp.sin(3 * x[0]) + x[1] ** 2, x[0] * x[1] + jnp.tanh(x[1])]) - p
    ),
}


def residual(x, e, _, args):
    which, p = args
    return jax.lax.switch(which, list(EQUATIONS.values()), x, p) @ e


PROBLEM = jn.Problem(jn.Term(residual, [[0, 1]]), jn.Euclidean())


def run(solver, name, start, p=0.0, **options):
    args = list(EQUATIONS).index(name), float(p)
    start = np.broadcast_to(np.asarray(start, float), 2)
    solution = jn.solve(PROBLEM, start, args, linear_solver=solver, throw=False, **options)
    assert np.isfinite(solution.value).all()
    return solution


def singular(solver):
    return Status.LINEAR_SOLVER_FAILED if isinstance(solver, jn.Krylov) else Status.SINGULAR


@each_kind_of_solver
@pytest.mark.parametrize(
    ("name", "start", "p", "root"),
    [
        ("log", 10, 0.0, 1),
        ("exp", -5, 2.0, np.log(2)),
        ("square", 2, 4.0, 2),
        ("square", 0, 0.0, 0),
        ("square", 2**0.5, 2.0, 2**0.5),
        ("square", 1e-8, 2e-18, 2**0.5 * 1e-9),
        ("square", 1.0, 2e-18, 2**0.5 * 1e-9),
        ("square", 1e8, 2e14, 2**0.5 * 1e7),
        ("kink", 0, 1e6, 1 + 1 / (1 + 1e6)),
        ("zero", (0.2, 0.1), 0.0, 0),
        ("trace", (55, 1e-3), 1e-22, (55.5, 1e-11)),
        ("trace", (55, 1e-20), 1e-60, (55.5, 1e-30)),
        ("product", (1, 1e-3), 1e-40, (2**0.5, 1e-40 / 2**0.5)),
        ("product", (1, 1e-3), 0.0, (2**0.5, 0)),
        ("logistic", 1, 1e-12, 1e-12),
        ("double", (0, 1), 0.0, (3, 0)),
        ("triple", (0, 1), 0.0, (3, 0)),
    ],
)
def test_converges(solver, name, start, p, root):
    solution = run(solver, name, start, p)
    assert solution.status is Status.CONVERGED
    assert_allclose(solution.value, root, rtol=1e-14, atol=0 if root else 1e-16)


@each_kind_of_solver
def test_the_origin_does_not_matter(solver):
    for offsets in [(0.003, -0.002), (0.02, 0.005), (0.0051, 0.0049)]:
        solution = run(solver, "far", 4.2e6 + np.array(offsets))
        assert solution.converged
        assert_allclose(solution.value - 4.2e6, 0.005, rtol=0, atol=4 * np.spacing(4.2e6))


@each_kind_of_solver
@pytest.mark.parametrize("p", [0, 1e-17, 1e-10, -3e-7])
def test_a_root_near_zero_is_as_accurate_as_cancellation_allows(solver, p):
    for start in (0.0, 0.5):
        solution = run(solver, "cancelling", start, p)
        assert solution.converged
        assert_allclose(solution.value, np.log1p(p), rtol=0, atol=1e-15)


def test_tolerances_stop_early_but_not_at_a_wrong_answer():
    exact = run(jn.DenseLU(), "exp", 3, 2.0)
    assert exact.steps == 7
    for tolerance in ({"rtol": 1e-2}, {"atol": 1e-2}):
        early = run(jn.DenseLU(), "exp", 3, 2.0, **tolerance)
        assert early.steps == 6
        assert_allclose(early.value, np.log(2), rtol=1e-4)
    assert_allclose(run(jn.DenseLU(), "trace", (55, 1), 1e-22, rtol=1e-2).value[1], 1e-11, 1e-2)


def test_no_root_beside_a_large_unknown_in_float32():
    def residual(x, e, origin):
        return (x[0] - 101325) * e[0] + ((x[1] - origin) ** 2 + 1) * e[1]

    problem = jn.Problem(residual, jn.Euclidean(2))
    for origin in (0.0, 1e5):
        solution = jn.solve(problem, np.float32([1e5, origin + 3]), origin, throw=False)
        assert solution.status is Status.LOCAL_MINIMUM
        assert_allclose(solution.value, [101325, origin], rtol=0, atol=1e-2)
        assert "float32" in solution.message


def test_a_fine_chain_far_from_the_origin():
    """Each equation holds to round-off long before the smooth error has gone."""
    count, origin = 5001, 4.2e6
    t = np.linspace(0, 1, count)

    def element(x, e, _, origin):
        source = 0.06 * jnp.exp((x - origin) / 0.03) @ e / (2 * (count - 1))
        return (count - 1) * (x[1] - x[0]) * (e[1] - e[0]) - source

    problem = jn.Problem(jn.Term(element, segments(count)), jn.Euclidean(), fixed=t % 1 == 0)
    near, far = (jn.solve(problem, np.full(count, own), own).value - own for own in (0.0, origin))
    assert_allclose(far, near, rtol=0, atol=4 * np.spacing(origin))


@each_kind_of_solver
def test_the_step_shrinks_where_it_leaves_the_domain(solver):
    assert run(solver, "log", 10).history.alpha[0] == 0.25  # halved twice, from 10 − 23 α


@each_kind_of_solver
def test_noise_in_the_residual_does_not_hide_convergence(solver):
    for p in np.geomspace(1e100, 1e300, 10):
        solution = run(solver, "noisy", 1.0, p)
        again = run(solver, "noisy", solution.value * (1 + 1e-13), p)
        assert solution.converged
        assert again.converged
        assert_allclose(again.value, 0.3, atol=1e-12)


@each_kind_of_solver
def test_no_root_fails_promptly(solver):
    for start, most_steps in (1.0, 8), (0.7, 7), (-30.0, 17):
        solution = run(solver, "square", start, -1.0)
        assert solution.status is Status.LOCAL_MINIMUM
        assert solution.steps <= most_steps
        assert_allclose(solution.value, 0, atol=1e-4)
        assert "local minimum of the residual" in solution.message


@each_kind_of_solver
@pytest.mark.parametrize(
    ("name", "start", "p", "status"),
    [
        ("pole", 1e-12, 0.0, Status.TOO_MANY_STEPS),
        ("pole", 1 + 1e-12, 1.0, Status.TOO_MANY_STEPS),
        ("cusp", 2.0, 1e-3, Status.TOO_MANY_STEPS),
        ("jump", 0.0, 5.0, Status.LOCAL_MINIMUM),
    ],
)
def test_a_tiny_step_is_no_root(solver, name, start, p, status):
    assert run(solver, name, start, p).status is status


def test_a_pole_to_the_last_place_is_no_root():
    assert run(jn.DenseLU(), "tan", np.pi / 2).status is Status.LOCAL_MINIMUM
    for start in np.pi / 2 - np.spacing(1.5) * np.array([1, 3, 20, 200]):
        solution = run(jn.DenseLU(), "tan", start)
        assert solution.status is Status.CONVERGED
        assert_allclose(solution.value, np.pi / 4, rtol=1e-15)


def test_a_tiny_step_within_atol_is_no_root():
    assert run(jn.DenseLU(), "pole", 1e-12, atol=1e-6).status is Status.TOO_MANY_STEPS


@each_solver
@pytest.mark.parametrize(("name", "start", "p"), [("parabola", 1, 0.0), ("floating", (1, 2), 1.0)])
def test_singular(solver, name, start, p):
    solution = run(solver, name, start, p)
    assert solution.status is singular(solver)
    assert solution.steps <= 2
    assert "singular" in solution.message
    assert "symmetry" in solution.message


@each_solver
def test_a_circle_of_roots_is_met_along_the_ray_of_the_start(solver):
    start = np.array([1.3, 0.9])
    solution = run(solver, "circle", start)
    assert (solution.status, solution.steps) == (Status.CONVERGED, 5)
    assert_allclose(solution.value, start * np.sqrt(2 / (start @ start)), rtol=1e-14)


@each_solver
@pytest.mark.parametrize(("name", "start"), [("double", 0), ("floating", (1, 2))])
def test_a_true_root_or_singular(solver, name, start):
    """The equations are singular but consistent, so the solver's round-off decides which."""
    solution = run(solver, name, start)
    assert solution.steps <= 2
    if solution.converged:
        assert_allclose(EQUATIONS[name](solution.value, 0), 0, atol=1e-14)
    else:
        assert solution.status is singular(solver)


@each_kind_of_solver
def test_what_is_not_finite_is_named(solver):
    assert run(solver, "log", -1).status is Status.NONFINITE_RESIDUAL
    assert run(solver, "norm", 0).status is Status.NONFINITE_DERIVATIVE
    assert run(solver, "sqrt", (0, 1)).status is Status.NONFINITE_DERIVATIVE


@each_kind_of_solver
def test_converged_implies_a_small_residual(solver):
    rng, converged = np.random.default_rng(3), 0
    for start, p in zip(rng.normal(size=(60, 2)), rng.normal(size=60), strict=True):
        solution = run(solver, "wild", start, p)
        left = abs(EQUATIONS["wild"](solution.value, p)).max()
        if solution.converged:
            assert left < 1e-14
            converged += 1
        else:
            assert solution.status is Status.LOCAL_MINIMUM
            assert left > 0.05
    assert converged == 41


def test_full_steps_return_the_last_good_iterate():
    solution = run(jn.DenseLU(), "log", 10, damping=None)
    assert solution.status is Status.NONFINITE_RESIDUAL
    assert_allclose(solution.value, 10)
    assert run(jn.DenseLU(), "square", 2**0.5, 2.0, damping=None).converged


def test_the_paper_alone_stalls_where_the_fallback_goes_on():
    alone, both = (run(jn.DenseLU(), "square", 0.7, -1.0, fallback=f) for f in (False, True))
    assert alone.status is Status.DAMPING_TOO_SMALL
    assert set(alone.history.method) == {"damped", ""}
    taken = alone.steps - 1
    assert_allclose(np.stack(both.history)[:, :taken], np.stack(alone.history)[:, :taken])
    assert both.history.method[taken] == "trust region"


@pytest.mark.slow
def test_throw_raises_with_advice_and_keeps_the_iterate():
    start, args = np.full(2, 1e-12), (list(EQUATIONS).index("pole"), 0.0)
    with pytest.raises(jn.SolveError, match="max_steps") as caught:
        jn.solve(PROBLEM, start, args, linear_solver=jn.DenseLU())
    assert caught.value.solution.steps == 100
    with pytest.raises(jax.errors.JaxRuntimeError, match="max_steps"):
        jax.jit(lambda x: jn.solve(PROBLEM, x, args).value)(start).block_until_ready()


@each_solver
@pytest.mark.parametrize("free", [0, 1])
def test_few_free_nodes(solver, free):
    start, h, _ = arc(1)
    start[1] = [0.8, 0.6, 0]
    fixed = np.array([True, not free, True])
    problem = jn.Problem(jn.Term(elastic, segments(3), [h, h]), jn.Sphere(3), fixed=fixed)
    value = jn.solve(problem, start, 0.0, linear_solver=solver).value
    assert (value[fixed] == start[fixed]).all()
    assert_allclose(value[1], [1, 0, 0] if free else start[1], atol=1e-14)


def test_missing_boundary_data_on_a_long_chain_is_singular():
    n = 2000
    weights = np.random.default_rng(0).uniform(1, 2, n - 1)
    term = jn.Term(
        lambda x, e, w, _: w * (x[1] - x[0]) * (e[1] - e[0]) + e[0], segments(n), weights
    )
    assert (
        jn.solve(jn.Problem(term, jn.Euclidean()), np.ones(n), throw=False).status
        is Status.SINGULAR
    )


@pytest.mark.parametrize(
    "solver", [None, jn.SparseLU(), jn.Krylov()], ids=["chain", "LU", "Krylov"]
)
def test_one_nan_among_many_nodes_is_seen(solver):
    """XLA's vectorised maximum drops NaN, and only long arrays are vectorised."""
    n = 20_000
    term = jn.Term(lambda x, e, *_: jnp.log(x) @ e, np.arange(n))
    start = np.where(np.arange(n) == n // 3, -1.0, 1.0)
    solution = jn.solve(jn.Problem(term, jn.Euclidean()), start, linear_solver=solver, throw=False)
    assert solution.status is Status.NONFINITE_RESIDUAL
    assert (solution.value == start).all()


def test_leaves_of_very_different_sizes_are_each_accurate():
    def residual(x, e, _):
        return (x["big"] ** 2 - 2e14) * e["big"] + (x["small"] ** 2 - 2e-18) * e["small"]

    problem = jn.Problem(residual, {"big": jn.Euclidean(), "small": jn.Euclidean()})
    value = jn.solve(problem, {"big": 1.5e7, "small": 1e-6}).value
    assert_allclose([value["big"], value["small"]], [2**0.5 * 1e7, 2**0.5 * 1e-9], rtol=1e-14)


def test_converges_at_the_round_off_floor():
    problem, start = geodesic_terms(20_000)
    solution = jn.solve(problem, start, 3.0, rtol=0.0)
    assert solution.steps == 6
    again = jn.solve(problem, solution.value, 3.0, rtol=0.0)
    assert again.steps == 1
    assert_allclose(again.value, solution.value, rtol=0, atol=1e-14)
