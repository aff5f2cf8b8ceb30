import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnewton as jn

ROOT = jn.Problem(lambda x, e, p: (x**2 - p) * e, jn.Euclidean())


def test_stacks_the_solutions_and_has_their_derivatives():
    squares = np.array([1.0, 4.0, 9.0])
    path = jn.follow_path(ROOT, 1.0, [1.0, 4.0, 9.0])
    assert path.converged.tolist() == [True] * 3
    assert path.history.alpha.shape == (3, 30)
    assert_allclose(path.value, [1, 2, 3])
    gradient = jax.grad(lambda p: jn.follow_path(ROOT, 1.0, p).value.sum())
    assert_allclose(jax.jit(jax.vmap(gradient))(squares[None])[0], [1 / 2, 1 / 4, 1 / 6])


def test_the_predictor_is_the_tangent():
    def residual(x, e, args):
        return jnp.sinh(x - args["slope"].astype(float) * args["t"]) * e

    problem = jn.Problem(residual, jn.Euclidean())
    path = jn.follow_path(problem, 0.0, {"t": np.array([0.0, 5.0, 50.0]), "slope": 2})
    assert_allclose(path.value, [0, 10, 100])
    assert path.steps.tolist() == [1, 1, 1]


def test_halves_a_stride_that_fails(capfd):
    problem = jn.Problem(lambda x, e, p: jnp.arctan(x - p**2) * e, jn.Euclidean())
    options = {"damping": None, "max_steps": 8, "verbose": True}
    assert_allclose(jn.follow_path(problem, 0.0, np.array([0.0, 4.0]), **options).value, [0, 16])
    jax.effects_barrier()
    rows = capfd.readouterr().out.splitlines()
    assert [row.split()[2] for row in rows[1:4]] == ["100.0%", "50.0%", "25.0%"]
    assert [row.endswith("converged") for row in rows[1:4]] == [False, False, True]


def test_strides_learn_from_refusals(capfd):
    # Only strides of up to a quarter of the way to an entry keep the guess where F is defined.
    def parabola(x, e, t):
        return jnp.log(1 + (x - t**2) / 0.1) * e

    path = jn.follow_path(jn.Problem(parabola, jn.Euclidean()), 0.0, np.arange(3.0), verbose=True)
    assert_allclose(path.value, [0, 1, 4], atol=1e-15)
    jax.effects_barrier()
    rows = [row.split() for row in capfd.readouterr().out.splitlines() if row.startswith("entry")]
    tried = {k: [float(row[2][:-1]) for row in rows if row[1] == k] for k in "12"}
    assert tried["1"] == [100, 50, 25, 50, 100, 75, 100]
    assert tried["2"] == [50, 25, 50, 100, 75, 100]


def test_says_where_and_why_it_stops():
    squares = np.array([1.0, -2.0, 4.0])  # the path folds at zero
    path = jn.follow_path(ROOT, 1.0, squares, throw=False)
    assert path.converged.tolist() == [True, False, False]
    assert path.status[1] == jn.Status.FOLD
    assert path.status[2] == jn.Status.NOT_REACHED
    assert 0 < path.value[1] < 0.06
    with pytest.raises(jn.SolveError, match=r"entry 1 of args_path, 33\.\d% of the way.*fold"):
        jn.follow_path(ROOT, 1.0, squares)
    with pytest.raises(ValueError, match=r"entry 0 of args_path\. The start is off"):
        jn.follow_path(ROOT, np.nan, squares)


CURVES = {
    "truss": lambda x, p: x * (x - 1) * (x - 2) - p,
    "magnet": lambda x, p: x - jnp.tanh(2 * x + p),
    "relay": lambda x, p: x - 2 * x.clip(-1, 1) - p,
    "pole": lambda x, p: (1 - p) * x - 1,
    "cube": lambda x, p: x - p**3,
    "contact": lambda x, p: x + 1e3 * jnp.maximum(x - 1, 0) - p,
    "switch": lambda x, p: x - p - (p > 0.3).astype(float),
    "column": lambda x, p: (1 - p) * x + x**3,
}


def curves(x, e, args):
    """The curve is that of a trace unknown, beside a large one that moves too."""
    which, p = args
    return (x[0] - 50 - p) * e[0] + jax.lax.switch(which, list(CURVES.values()), 1e6 * x[1], p) * e[
        1
    ]


TRACE = jn.Problem(curves, jn.Euclidean(2))


def follow(name, start, end, count, x0):
    """`count` equal strides, in a path of a fixed length."""
    loads = start + (end - start) * np.minimum(np.arange(12) / count, 1)
    path = jn.follow_path(TRACE, [50, 1e-6 * x0], (list(CURVES).index(name), loads), throw=False)
    return loads, path, 1e6 * np.asarray(path.value[:, 1])


@pytest.mark.parametrize(
    ("name", "x0", "fold", "x_at_fold"),
    [
        ("truss", -0.4, 2 / 27**0.5, 1 - 3**-0.5),
        ("magnet", -1, 2**0.5 - np.arctanh(0.5**0.5), -(0.5**0.5)),
        ("relay", -3, 1, -1),
    ],
)
def test_never_jumps_over_a_fold(name, x0, fold, x_at_fold):
    rng = np.random.default_rng(0)
    for _ in range(60):
        end, count = fold + 10 ** rng.uniform(-2, 1), rng.integers(1, 12)
        loads, path, x = follow(name, rng.uniform(-2, 0), end, count, x0)
        assert (path.converged == (loads < fold)).all()
        assert path.status[np.argmax(loads > fold)] == jn.Status.FOLD
        assert "fold" in path.message
        assert x_at_fold - 0.15 < x[-1] <= x_at_fold


def test_does_not_pass_through_infinity():
    for count in (1, 3, 10):
        loads, path, _ = follow("pole", 0, 1.7, count, 1)
        assert (path.converged == (loads < 1)).all()


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("cube", lambda p: p**3),
        ("contact", lambda p: np.minimum(p, 1 + (p - 1) / 1001)),
        ("switch", lambda p: p + (p > 0.3)),
        ("column", lambda p: 0 * p),
    ],
)
def test_goes_on_where_the_branch_does(name, exact):
    for count in (1, 2, 7):
        loads, path, x = follow(name, 0, 2, count, 0)
        assert path.converged.all()
        assert_allclose(x, exact(loads), rtol=1e-12)
