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
    problem = jn.Problem(lambda x, e, a: jnp.sinh(x - a["slope"] * a["t"]) * e, jn.Euclidean())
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


def test_says_where_and_why_it_stops():
    squares = np.array([1.0, -2.0, 4.0])  # the path folds at zero
    path = jn.follow_path(ROOT, 1.0, squares, throw=False)
    assert path.converged.tolist() == [True, False, False]
    assert path.status[2] == jn.Status.NOT_REACHED
    assert 0 < path.value[1] < 0.06
    with pytest.raises(
        jn.SolveError, match=r"entry 1 of args_path, 33\.\d% of the way.*(Damping|singular)"
    ):
        jn.follow_path(ROOT, 1.0, squares)
    with pytest.raises(ValueError, match=r"entry 0 of args_path\. The start is off"):
        jn.follow_path(ROOT, np.nan, squares)
