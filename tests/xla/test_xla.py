"""Each device that leans on XLA is in use, has a switch, and changes no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from support import ROOT, arc, geodesic_terms

import jaxnewton as jn
from jaxnewton import xla

X = np.linspace(0.5, 2, 50)
MATRICES = np.random.default_rng(0).normal(size=(2, 50, 50)) + 10 * np.eye(50)[None]


def running_sums(x):
    return xla.fused(lambda x: jax.lax.scan(lambda a, b: (a + b,) * 2, 0.0, x)[1], x)


def two_results(x):
    return jnp.stack(xla.multimap(lambda a: [a[0] + 1, a[0] * a[0]], [x], [x.dtype] * 2, x.shape))


def solved_batch(x):
    return jax.vmap(xla.one_by_one(jnp.linalg.solve, 50), (0, None))(MATRICES, x)


def padded(x):
    return jnp.pad(x, (0, xla.spare_rows(len(x)))).sum()


def halved(x):
    return xla.uncounted_loop(lambda x: x.max() > 0.2, lambda x: x / 2, x)


# A use, what marks the device in its program, and the result.
USES = {
    "barriers": (lambda x: xla.in_memory(2 * x), "optimization_barrier", 2 * X),
    "fused_loops": (running_sums, "xla_cpu_small_call", np.cumsum(X)),
    "kept_calls": (lambda x: xla.kept_call(jnp.sin, x), "inlineable", np.sin(X)),
    "lent_buffers": (lambda x: xla.callback(np.sqrt, x, x), "buffer", np.sqrt(X)),
    "multimap": (two_results, "stablehlo.reduce", [X + 1, X * X]),
    "one_by_one": (solved_batch, "<50x50xf64>", [scipy.linalg.solve(a, X) for a in MATRICES]),
    "spare_rows": (padded, "96xf64", X.sum()),
    "uncounted_loops": (halved, "stablehlo.not", X / 16),
}


@pytest.mark.parametrize("device", sorted({*xla.OPTIMISATIONS} - {"options"}))
@pytest.mark.parametrize("is_on", [True, False], ids=["on", "off"])
def test_a_device(device, is_on, monkeypatch):
    monkeypatch.setenv("JAXNEWTON_XLA_OFF", "" if is_on else device)
    use, mark, expected = USES[device]
    program = jax.jit(lambda x: use(x))
    assert (mark in program.lower(X).as_text()) == is_on
    assert_allclose(program(X), expected, rtol=1e-12)


def test_options(monkeypatch):
    options = xla.compiler_options(50, quick=True)
    assert options["xla_backend_optimization_level"] == 0
    assert_allclose(jax.jit(jnp.sum, compiler_options=options)(X), X.sum())
    monkeypatch.setenv("JAXNEWTON_XLA_OFF", "options")
    assert xla.compiler_options(50, quick=True) is None


def test_a_solve_without_any_device(monkeypatch, compilations):
    problem, start = geodesic_terms(50)
    jn.solve(problem, start, 3.0)
    before = len(compilations)
    monkeypatch.setenv("JAXNEWTON_XLA_OFF", "all")
    solution = jn.solve(problem, arc(50)[0], 3.0)
    assert len(compilations) > before
    published = [0.5339610863554352, -0.4594777974939836, 0.7097645467816784]
    assert_allclose(solution.value[10], published, rtol=1e-12)
    monkeypatch.setenv("JAXNEWTON_XLA_OFF", "multimap,fusion")
    with pytest.raises(ValueError, match="names fusion, but"):
        jn.solve(problem, start, 3.0)


def test_no_other_module_reaches_for_the_experimental_interfaces():
    paths = [path for path in ROOT.glob("jaxnewton/**/*.py") if path.parent.name != "xla"]
    assert [path for path in paths if "jax.experimental" in path.read_text(encoding="utf-8")] == []
