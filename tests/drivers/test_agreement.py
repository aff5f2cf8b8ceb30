"""Both drivers give the same status and steps, and the same values to round-off."""

import importlib
import pkgutil

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnewton as jn
import problems
from benchmarks import hard_starts
from jaxnewton.drivers import _costs, _drive

MODULES = {module.name for module in pkgutil.iter_modules(problems.__path__)}
GALLERY = sorted(MODULES - {"__main__", "shell_model"})
QUICK = ("geodesic", "obstacle", "thomson")


@pytest.fixture(autouse=True)
def _stays_in_python(monkeypatch):
    monkeypatch.setattr(_costs, "_SHARE", np.inf)


def in_one_program(function, *arguments, **options):
    """As on a GPU, and as under a transform."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_drive, "_is_on_the_host", lambda _: False)
        patch.delattr(_drive, "_in_python")
        return function(*arguments, **options)


def assert_close(first, second, error):
    for a, b in zip(*map(jax.tree.leaves, (first, second)), strict=True):
        assert_allclose(a, b, rtol=0, atol=error * max(abs(a).max(), 1e-3))


@pytest.mark.slow
def test_minpack():
    """Those of up to ten unknowns share one program. The benchmark has all 55 starts."""
    cases = [(f, rows) for f, rows in hard_starts.starts() if rows.shape[1] <= 10]

    def padded(system, n):
        return lambda x: jax.numpy.append(system(x[:n]), x[n:])

    systems = [padded(f, rows.shape[1]) for f, rows in cases]
    problem = jn.Problem(lambda x, e, i: jax.lax.switch(i, systems, x) @ e, jn.Euclidean())
    compiled, failed = jax.jit(lambda x, i: jn.solve(problem, x, i, throw=False)), []
    for i, (system, rows) in enumerate(cases):
        for start in np.pad(rows, ((0, 0), (0, 10 - rows.shape[1]))):
            first, second = jn.solve(problem, start, i, throw=False), compiled(start, i)
            assert (first.status, first.steps) == (second.status, second.steps)
            assert_close(first.value, second.value, 1e-10)
            if first.converged:
                assert abs(systems[i](first.value)).max() < 1e-9
            else:
                failed.append(system.__name__)
    assert failed == ["chebyquad", "trigonometric", "trigonometric"]


# These two solve only under transforms.
EAGERLY = {
    "domain_wall": lambda module: module.positions(*module.build(12), module.DAMPING),
    "stiffness": lambda module: module.build(12)(np.zeros(len(module.KNOTS))),
}


class Compared(Exception):
    pass


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in GALLERY]
)
def test_the_gallery(name, monkeypatch):
    """The first call that each problem makes."""

    def compared(function):
        def call(*arguments, **options):
            first = function(*arguments, **options)
            second = in_one_program(function, *arguments, **options)
            assert np.all(first.status == second.status)
            assert np.all(getattr(first, "steps", 0) == getattr(second, "steps", 0))
            # Round-off moves a minimum along its symmetry, and a branch's points along the branch.
            assert_close(first.value, second.value, 1e-6 if name in ("thomson", "truss") else 1e-10)
            raise Compared

        return call

    for solver in ("solve", "minimize", "follow_path", "follow_branch", "evolve"):
        monkeypatch.setattr(jn, solver, compared(getattr(jn, solver)))
    module = importlib.import_module(f"problems.{name}")
    with pytest.raises(Compared):
        EAGERLY.get(name, lambda module: module.main(12))(module)
    plt.close("all")
