"""A kernel means what its function means in JAX: a differential test against vmap."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from kernel_cases import CASES, REWRITES, UNKNOWN, composition, rows
from numpy.testing import assert_allclose, assert_array_equal

import jaxnewton as jn
from jaxnewton.kernels import Kernel
from jaxnewton.kernels.entrywise import _interpreter, _kernel

pytestmark = pytest.mark.mixes_types  # a kernel must promote as JAX does

ROWS = rows(500)  # enough for a multimap
# Whether vmap finds 0 or −0 to be the larger depends on the number of rows.
EITHER_ZERO = {f"numpy.{name}" for name in ("max", "min", "nanmax", "nanmin", "ptp")}


def kernel_of(function, rows=ROWS, **options):
    row = tuple(jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in rows)
    return Kernel(function, row, 100_000, **options)


def with_derivatives(function):
    """The value, a tangent, a gradient, and a second derivative as Newton's method takes it."""

    def floats(x, y, i):
        leaves = jax.tree.leaves(function(x, y, i))
        return jnp.concatenate([jnp.ravel(leaf).astype(x.dtype) for leaf in leaves])

    def derivatives(x, y, i):
        def first(x, y):
            value, pullback = jax.vjp(lambda x, y: floats(x, y, i), x, y)
            return value, pullback(np.resize([1, 0, -2], value.shape).astype(x.dtype))

        return jax.jvp(first, (x, y), tuple(np.array([[1, 0, -1], [0, 0, 2]], x.dtype)))

    return derivatives


def assert_same(ours, expected, name, signed_zeros=False, tolerance=1e-9):
    for own, other in zip(jax.tree.leaves(ours), jax.tree.leaves(expected), strict=True):
        assert (own.shape, own.dtype) == (other.shape, other.dtype), name
        own, other = np.asarray(own, float), np.asarray(other, float)
        finite = np.isfinite(other)
        assert_allclose(own[finite], other[finite], tolerance, tolerance, err_msg=name)
        if signed_zeros and name not in EITHER_ZERO:
            zero = (own == 0) & (other == 0)
            assert_array_equal(np.signbit(own[zero]), np.signbit(other[zero]), err_msg=name)


@pytest.fixture
def uncompiled(monkeypatch):
    """Run one primitive at a time, so that all cases share a few tiny programs."""
    monkeypatch.setattr(_kernel, "_FEWEST_OPERATIONS", np.inf)
    monkeypatch.setattr(_kernel, "_FEWEST_ROWS", np.inf)
    with jax.disable_jit():
        yield


@pytest.mark.usefixtures("uncompiled")
def test_values_and_two_derivatives(caplog):
    caplog.set_level(logging.INFO, "jaxnewton")
    compared = 0
    for name, case in CASES.items():
        # Which functions fall back depends on the version of JAX.
        for function in with_derivatives(case), case:
            if (kernel := kernel_of(function)).program:
                assert_same(kernel.map(*ROWS), jax.vmap(function)(*ROWS), name)
                compared += function is not case
                break
    assert compared >= 170
    assert "the interpreter raised" not in caplog.text


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    "seeds", [range(40), pytest.param(range(40, 500), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_random_programs(seeds):
    for seed in seeds:
        function = composition(seed)
        expected = jax.vmap(function)(*ROWS)
        for signed_zeros in False, True:
            kernel = kernel_of(function, signed_zeros=signed_zeros)
            assert kernel.program
            assert_same(kernel.map(*ROWS), expected, f"seed {seed}", signed_zeros)


def assert_same_compiled(cases, rows=ROWS, signed_zeros=False, tolerance=1e-9):
    """Many cases in one program, each in a multimap of its own."""
    kernels = {name: kernel_of(f, rows, signed_zeros=signed_zeros) for name, f in cases.items()}
    ours = jax.jit(lambda *a: {name: k.map(*a) for name, k in kernels.items()})(*rows)
    expected = jax.jit(lambda *a: {name: jax.vmap(f)(*a) for name, f in cases.items()})(*rows)
    for name in cases:
        assert_same(ours[name], expected[name], name, signed_zeros, tolerance)


@pytest.mark.as_shipped
def test_the_compiler_undoes_no_exact_step():
    assert_same_compiled(REWRITES)


@pytest.mark.slow
@pytest.mark.as_shipped
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_compiled_values_keep_the_signs_of_zeros(dtype, tolerance):
    assert_same_compiled(CASES, rows(500, dtype), signed_zeros=True, tolerance=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("part", range(4))
def test_compiled_derivatives(part):
    assert_same_compiled({name: with_derivatives(CASES[name]) for name in list(CASES)[part::4]})


@pytest.mark.parametrize("name", UNKNOWN)
def test_what_is_unknown_falls_back(name, caplog):
    function, reason = UNKNOWN[name]
    with caplog.at_level(logging.INFO, "jaxnewton"):
        assert kernel_of(function).program is None
    assert reason in caplog.text


def test_a_new_parameter_of_a_known_primitive_falls_back():
    def kernel(**params):
        future = Primitive("neg")
        future.def_abstract_eval(lambda a, **_: a)
        return kernel_of(lambda x, y, i: future.bind(x, **params))

    assert kernel().program
    assert kernel(saturate=True).program is None


def test_an_error_of_the_interpreter_falls_back(monkeypatch):
    monkeypatch.setitem(_interpreter.REARRANGEMENTS, "rev", lambda *_: 1 / 0)
    kernel = kernel_of(lambda x, y, i: jnp.flip(x))
    assert kernel.program is None
    assert_array_equal(kernel.map(*ROWS), ROWS[0][:, ::-1])


def test_angle_of_a_link_that_points_left():
    def angles(x, e, _, __):
        forth, back = x[1] - x[0], x[0] - x[1]
        return jnp.arctan2(forth[1], -1.0) * e[0, 0] + jnp.arctan2(back[1], -1.0) * e[1, 0]

    problem = jn.Problem([jn.Term(angles, [[0, 1]])], jn.Euclidean(2))
    assert_allclose(jn.linearize(problem, np.array([[0.0, 2], [1, 2]])).rhs, [np.pi, 0, np.pi, 0])


def test_a_term_that_applies_a_function_at_an_index():
    def function(x, e, row, _):
        return (x[0] - row.at[0].apply(jnp.exp)) @ e[0]

    problem = jn.Problem([jn.Term(function, np.arange(3), np.ones((3, 2)))], jn.Euclidean(2))
    assert_allclose(jn.linearize(problem, np.zeros((3, 2))).rhs, [-np.e, -1] * 3)


def test_the_switch_is_read_at_each_call(monkeypatch, caplog):
    problem = jn.Problem([jn.Term(lambda x, e, *_: x**5 @ e, [[0, 1]])], jn.Euclidean())
    caplog.set_level(logging.INFO, "jaxnewton")
    for setting in "0", "1":
        monkeypatch.setenv("JAXNEWTON_KERNELS", setting)
        assert_allclose(jn.linearize(problem, np.array([1.0, 2])).rhs, [1, 32])
        assert ("entry-wise" in caplog.text) == (setting == "1")
    monkeypatch.setenv("JAXNEWTON_KERNELS", "perhaps")
    with pytest.raises(ValueError, match="JAXNEWTON_KERNELS must be 0"):
        jn.linearize(problem, np.array([1.0, 2]))
