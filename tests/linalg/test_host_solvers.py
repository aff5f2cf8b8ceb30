"""Sparse direct solvers: scaling, checked residuals, errors, and what stays on the host."""

import gc
import signal
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rslab
import scipy.sparse
from numpy.testing import assert_allclose
from support import HAS_PARDISO, geodesic_terms, output_of, python
from test_linalg import random_system, solve_with, structures

import jaxnewton as jn
from jaxnewton.linalg import Pattern, Stencil
from jaxnewton.linalg.sparse import _backends, _checked, _host
from jaxnewton.linalg.sparse._structure import fingerprint
from jaxnewton.xla import _callback

SOLVERS = [pytest.param(getattr(jn, name)(), id=name) for name in ("SparseDirect", "SparseLU")]
PARDISO = pytest.param(HAS_PARDISO and jn.Pardiso(), id="Pardiso", marks=pytest.mark.pardiso)
each_host_solver = pytest.mark.parametrize("solver", [*SOLVERS, PARDISO])
PROBLEM, START = geodesic_terms(8)
SIZE = 60


def geodesic(strength=3.0):
    return jn.solve(PROBLEM, START, strength, linear_solver=jn.SparseDirect())


def is_empty():
    return not _host._thread.submit(lambda: _host._factors).result()


def array_solver(solver):
    nodes = [np.arange(SIZE)[None]]
    solve = solve_with(solver.plan(Pattern([np.ones((SIZE, 1), bool)], [Stencil(nodes, nodes)])))
    return lambda matrix, rhs: np.asarray(solve([matrix[None]], matrix, rhs))


def matrices(rng):
    sparse = scipy.sparse.random_array((SIZE, SIZE), density=0.08, rng=rng).toarray()
    symmetric = sparse + sparse.T + 5 * np.eye(SIZE)
    saddle = symmetric + np.eye(SIZE, k=40) + np.eye(SIZE, k=-40)
    saddle[40:, 40:] = 0
    return [symmetric, saddle, sparse + 3 * np.eye(SIZE), np.roll(symmetric, 7, axis=0)]


@each_host_solver
def test_each_unknown_is_accurate_whatever_the_units(solver):
    rng, solve = np.random.default_rng(0), array_solver(solver)
    for matrix in matrices(rng):
        x = rng.uniform(1, 2, SIZE)
        units, others = 10 ** rng.uniform(-12, 12, (2, SIZE))
        for rows, columns in [(units, units), (units, np.ones(SIZE)), (units, others)]:
            found = solve(rows[:, None] * matrix * columns, rows * (matrix @ x))
            assert_allclose(found * columns, x, rtol=1e-11)


@each_host_solver
def test_singular_and_infinite_matrices_give_nan(solver):
    solve = array_solver(solver)
    for value, place in [(0, np.s_[3]), (0, np.s_[:, 3]), (np.inf, (3, 4)), (np.nan, (3, 3))]:
        matrix = np.eye(SIZE)
        matrix[place] = value
        assert np.isnan(solve(matrix, np.ones(SIZE))).all()
    twins = np.eye(SIZE)
    twins[:2, :2] = 1
    assert np.isnan(solve(twins, np.arange(SIZE) + 1.0)).all()


@each_host_solver
def test_a_wrong_solution_never_counts(solver, monkeypatch):
    solve, matrix = array_solver(solver), matrices(np.random.default_rng(1))[0]
    factor, rhs = _checked.Checked.factor, matrix.sum(axis=1)

    def spoil(spared):
        def spoilt(self, interrupt):
            if (found := factor(self, interrupt)) and len(self._untried) >= spared:
                self._factors = types.SimpleNamespace(solve=lambda rhs: rhs[::-1])
            return found

        monkeypatch.setattr(_checked.Checked, "factor", spoilt)

    spoil(spared=1)
    assert_allclose(solve(matrix, rhs), 1, rtol=1e-13)
    spoil(spared=0)
    assert np.isnan(solve(matrix, rhs)).all()


def test_one_analysis_a_problem_and_one_symmetric_factorisation_a_step(monkeypatch):
    analyses, factored = [], []
    analyse, factor = rslab.analyze, _backends._rslab
    monkeypatch.setattr(rslab, "analyze", lambda *a, **k: analyses.append(k) or analyse(*a, **k))
    monkeypatch.setattr(_backends, "_rslab", lambda *a: factored.append(1) or factor(*a))
    _host._structures.clear()
    start = jn.Sphere(3).project(START[4] + 0.1)
    moved = np.where(np.arange(10)[:, None] == 4, start, START)
    runs = [jn.solve(PROBLEM, moved, 0.0, linear_solver=jn.SparseDirect()) for _ in range(2)]
    assert len(factored) == sum(run.steps for run in runs) > 4
    assert analyses == [{"path": "ldlt"}]


def test_an_analysis_goes_with_its_pattern():
    pattern = structures(np.random.default_rng(11))["ring"]
    plan = jn.SparseDirect().plan(pattern)
    system = random_system(pattern, np.random.default_rng(0), zero_diagonal=False)
    solve_with(plan)(*system, np.ones(13)).block_until_ready()
    assert fingerprint(plan.tables) in _host._structures
    del pattern
    gc.collect()
    assert fingerprint(plan.tables) not in _host._structures


def test_two_threads():
    strengths = np.linspace(0, 3, 20)
    with ThreadPoolExecutor(2) as pool:
        together = [solution.value for solution in pool.map(geodesic, strengths)]
    assert_allclose(together, [geodesic(strength).value for strength in strengths], atol=1e-14)
    assert is_empty()


@pytest.mark.parametrize("error", [MemoryError("no room"), OSError("a library is missing")])
def test_errors_are_not_singular_matrices(error, monkeypatch):
    def fail(*_):
        raise error

    with monkeypatch.context() as patch:
        patch.setattr(_backends, "_rslab", fail)
        with pytest.raises(type(error)) as caught:
            geodesic()
    assert caught.value is error
    assert is_empty()
    assert geodesic().converged


def test_factors_that_would_not_fit_are_refused():
    analysis = _backends._Analysis(None, peak_bytes=2**60)
    with pytest.raises(MemoryError, match="Krylov"):
        _backends._rslab(analysis, None)


@pytest.mark.skipif(sys.platform == "win32", reason="needs pthread_kill")
@pytest.mark.usefixtures("_ctrl_c_is_heard")
def test_ctrl_c_does_not_wait_for_the_factors(monkeypatch):
    factor, caught, waits = _backends._rslab, threading.Event(), []
    geodesic()

    def interrupted(*arguments):
        factors = factor(*arguments)
        if not waits:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            waits.append(caught.wait(20))
        return factors

    monkeypatch.setattr(_backends, "_rslab", interrupted)
    with pytest.raises(KeyboardInterrupt):
        geodesic()
    caught.set()
    assert is_empty()
    assert waits == [True]
    assert geodesic().converged
    assert signal.set_wakeup_fd(-1) == -1


@pytest.mark.skipif(sys.platform == "win32", reason="needs pthread_kill")
@pytest.mark.usefixtures("_ctrl_c_is_heard")
def test_ctrl_c_waits_until_the_matrix_is_read(monkeypatch):
    find, caught, waits = _host._find, threading.Event(), []
    geodesic()

    def interrupted(*arguments):
        if not waits:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            waits.append(caught.wait(0.5))
        return find(*arguments)

    monkeypatch.setattr(_host, "_find", interrupted)
    with pytest.raises(KeyboardInterrupt):
        geodesic()
    caught.set()
    assert is_empty()
    assert waits == [False]


def test_callbacks_that_copy_give_the_same(monkeypatch):
    matrix = matrices(np.random.default_rng(2))[2]
    monkeypatch.setattr(_callback, "buffer_callback", None)
    assert_allclose(array_solver(jn.SparseDirect())(matrix, matrix.sum(axis=1)), 1, rtol=1e-13)


MEMORY = """
import resource, sys, jax, numpy as np, jaxnewton as jn
jax.config.update("jax_enable_x64", True)
from problems import harmonic_map

problem, space = harmonic_map.build(24)
start = space.interpolate(harmonic_map.dented)
hard, solver = start.at[300].multiply(-1), getattr(jn, sys.argv[1])()
for count in (100, 200):  # the whole loop is compiled within the first
    for i in range(count):
        x0 = hard if i % 2 else space.interpolate(harmonic_map.exact)
        solution = jn.solve(problem, x0, max_steps=3, linear_solver=solver, throw=False)
        assert bool(solution.converged) != i % 2
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SparseLU", "SparseDirect"])
def test_memory_is_flat_also_after_failures(name):
    before, after = map(int, output_of(python("-c", MEMORY, name)).split()[-2:])
    assert after < 1.05 * before  # the 600 factorisations would more than double it


def test_entries_that_stay_zero_are_left_out_until_they_do_not(monkeypatch):
    counts, factor = [], _backends._rslab
    monkeypatch.setattr(_backends, "_rslab", lambda *a: counts.append(len(a[1])) or factor(*a))
    _host._structures.clear()
    solve, sparse = array_solver(jn.SparseDirect()), matrices(np.random.default_rng(3))[0]
    for matrix in [sparse] * 14 + [sparse + 0.01, sparse]:
        assert_allclose(solve(matrix, matrix.sum(axis=1)), 1, rtol=1e-12)
    whole, thin = SIZE * (SIZE + 1) // 2, np.count_nonzero(np.tril(sparse))
    assert [counts[0], *counts[-3:]] == [whole, thin, whole, thin]


def test_an_unchanged_matrix_is_factored_once_a_call(monkeypatch):
    factored, factor = [], _backends._rslab
    monkeypatch.setattr(_backends, "_rslab", lambda *a: factored.append(1) or factor(*a))
    springs = jn.Term(lambda x, *_: (x[0] - 0.3 * x[1] - 1) ** 2, [[0, 1], [1, 2], [2, 0]])
    problem = jn.Problem.from_energy(springs, jn.Euclidean())
    for calls in (1, 2):
        solution = jn.solve(problem, np.zeros(3), linear_solver=jn.SparseDirect())
        assert_allclose(solution.value, 1 / 0.7, rtol=1e-15)
        assert (solution.steps, len(factored)) == (2, calls)
        assert not _host._thread.submit(lambda: _host._spare).result()
