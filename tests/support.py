"""Small problems and helpers that several test files share."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnewton as jn
from problems.geodesic import winding

ROOT = Path(__file__).parent.parent
HAS_PARDISO = importlib.util.find_spec("pypardiso") is not None


def _each_solver(*quick, others=True):
    """Parametrize over solvers. Each compiles anew, so the others are left to the slow tier."""
    names = ["DenseLU", "BlockTridiagonal", "CyclicReduction", "SparseLU", "SparseDirect", "Krylov"]
    solvers = [
        pytest.param(getattr(jn, name)(), id=name, marks=() if name in quick else pytest.mark.slow)
        for name in names
    ]
    if not others:
        return pytest.mark.parametrize("solver", [own for own in solvers if own.id in quick])
    pardiso = jn.Pardiso() if HAS_PARDISO else None
    solvers.append(pytest.param(pardiso, id="Pardiso", marks=pytest.mark.pardiso))
    return pytest.mark.parametrize("solver", solvers)


_KINDS = "DenseLU", "BlockTridiagonal", "SparseDirect", "Krylov"
each_solver, each_kind_of_solver = _each_solver(*_KINDS), _each_solver(*_KINDS, others=False)
on_the_host = _each_solver("SparseDirect", others=False)
each_solver_slowly = _each_solver("SparseDirect")


def arc(n):
    """The paper's start with n interior nodes, the step between nodes, and the mask of the ends."""
    t = np.linspace(0.4, np.pi - 0.4, n + 2)
    return np.column_stack([np.sin(t), 0 * t, np.cos(t)]), t[1] - t[0], ends(n + 2)


def ends(count):
    return np.arange(count) % (count - 1) == 0


def segments(count):
    return np.column_stack([np.arange(count - 1), np.arange(1, count)])


def elastic(x, e, h, strength):
    force = winding(x[0]) @ e[0] + winding(x[1]) @ e[1]
    return jnp.vdot(x[1] - x[0], e[1] - e[0]) / h + h * strength * force / 2


def geodesic_terms(n, manifold=None, **options):
    start, h, fixed = arc(n)
    term = jn.Term(elastic, segments(n + 2), np.full(n + 1, h))
    return jn.Problem([term], manifold or jn.Sphere(3), fixed=fixed, **options), start


def geodesic_plain(n, **options):
    start, h, fixed = arc(n)

    def residual(x, e, strength):
        force = jnp.vdot(jnp.vectorize(winding, signature="(n)->(n)")(x[1:-1]), e[1:-1])
        return jnp.vdot(jnp.diff(x, axis=0), jnp.diff(e, axis=0)) / h + h * strength * force

    return jn.Problem(residual, jn.Sphere(3), fixed=fixed, **options), start


def steps_of(solution):
    return np.asarray(solution.history.step_norm)[: int(solution.steps)]


def assert_quadratic(solution, constant=10):
    """After each full step below 0.1, down to round-off, the next is about its square."""
    steps = steps_of(solution)
    full = np.asarray(solution.history.alpha)[: len(steps) - 1] == 1
    telling = full & (steps[:-1] < 0.1) & (steps[1:] > 1e-13)
    assert telling.any()
    assert (steps[1:][telling] <= constant * steps[:-1][telling] ** 2).all(), steps


def python(*arguments, devices=1):
    """Start a new interpreter, which sees this many CPU devices and compiles as this one does."""
    variables = {
        "JAX_NUM_CPU_DEVICES": str(devices),
        "JAX_PLATFORMS": "cpu",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": str(jax.config.values["jax_disable_most_optimizations"]),
        "JAX_NUMPY_DTYPE_PROMOTION": "strict",
    }
    variables["PYTHONPATH"] = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def output_of(process):
    try:
        output, _ = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output
