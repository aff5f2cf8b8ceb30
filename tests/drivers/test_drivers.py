"""Control flow under each driver, and when a driver compiles what."""

import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import geodesic_terms, output_of, python, segments

import jaxnewton as jn
from jaxnewton import drivers
from jaxnewton.drivers import _costs, _drive, _programs, choose, piece, repeat, scan, when, xp
from jaxnewton.drivers._arguments import flatten
from jaxnewton.system import Domain, prepare
from problems import buckling, geodesic, harmonic_map


@pytest.fixture
def _impatient(monkeypatch):
    """Each run in Python pays for a whole loop."""
    monkeypatch.setattr(_costs, "_SHARE", 0)
    _drive._driver.cache_clear()
    yield
    _drive._driver.cache_clear()


@piece
def halved(n):
    return n // 2


def collatz_steps(starts):
    """A rare branch, within a loop, within a scan."""

    def step(state):
        n, count = state
        n = when(n % 2 == 1, lambda: 3 * n + 1, halved(n))
        return (n, count + 1), n != 1

    def total(so_far, n):
        count = repeat(step, (n, xp.zeros_like(n)))[1]
        return choose(count > so_far, count, so_far), count

    return scan(total, xp.zeros_like(starts[0][0]), starts[0])


def test_python_and_a_program_agree():
    starts = [np.array([27, 8, 6])]
    for most, counts in (drivers.drive(collatz_steps, starts), jax.jit(collatz_steps)(starts)):
        assert (most, counts.tolist()) == (111, [111, 3, 8])


@pytest.mark.usefixtures("_impatient")
def test_a_branch_is_compiled_only_once_it_has_been_taken(compilations):
    def run(*starts):
        before = len(compilations)
        counts = drivers.drive(collatz_steps, [np.array(starts)])[1].tolist()
        return counts, len(compilations) - before

    assert run(2, 4)[0] == [1, 2]
    assert run(8, 16) == ([3, 4], 1)
    assert run(32, 2) == ([5, 1], 0)
    assert run(4, 27) == ([2, 111], 0)  # hits the guard, and runs in Python
    assert run(6, 7) == ([8, 16], 1)
    assert run(27, 3) == ([111, 7], 0)


def test_a_piece_is_optimised_at_the_same_call_in_every_run(compilations):
    def waves(x):
        return jnp.sin(x) ** 2 + jnp.cos(x) ** 2

    one, x, counts = piece(waves), np.linspace(0, 1, 100_000), []
    for _ in range(100):
        assert_allclose(one(x), 1, rtol=1e-15)
        counts.append(len(compilations))
    assert counts[-1] - counts[5] == 1
    assert counts[-1] == counts[70]


def test_a_piece_is_optimised_on_another_thread_before_it_is_used(monkeypatch):
    calls, begin = {}, _programs.Program.compile_ahead

    def noted(program, leaves, quick):
        calls.setdefault("begun", program.calls)
        begin(program, leaves, quick)
        calls["program"] = program

    monkeypatch.setattr(_programs.Program, "compile_ahead", noted)
    double, x = piece(lambda x: jnp.sin(x) * jnp.cos(x) * 2), np.linspace(0, 1, 50_000)
    for _ in range(1000):
        assert_allclose(double(x), np.sin(2 * x), atol=1e-15)
        if calls and False in calls["program"]._forms:
            break
    assert calls["program"].calls == pytest.approx(2 * calls["begun"], abs=2)


def test_only_a_users_program_fuses_short_kernels():
    problem, start = geodesic.build(9)
    system, x, _ = prepare(problem, start, 3.0).inputs
    zero = system.domain.zero()
    users = jax.jit(system.domain.retract).lower(x, zero).as_text()
    leaves, signature = flatten([system.domain, x, zero])
    own = _programs.Program(Domain.retract, signature).nested.lower(*leaves).as_text()
    assert ("small_call" in users, "small_call" in own) == (True, False)


def test_every_call_shares_the_pieces(compilations):
    problem, upright = buckling.build(23)
    bent = jn.Sphere(2).curve(upright[0], np.array([0.6, 0.8]), 24)
    x = jn.solve(problem, bent, 3.0).value
    jn.minimize(problem, bent, 3.0)
    before = len(compilations)
    assert_allclose(jn.solve(problem, bent, 3.0, linear_solver=jn.DenseLU()).value, x)
    assert compilations[before:] == []

    names = []
    with pytest.MonkeyPatch.context() as patch:
        form = _programs.Program._form
        patch.setattr(_programs.Program, "_form", lambda p, *a: names.append(p.name) or form(p, *a))
        assert jn.stability(problem, x, 3.0).kind in ("minimum", "saddle")
        jn.follow_path(problem, x, np.linspace(3, 4, 3))
        jn.follow_branch(problem, x, (3, 4))
    assert "pull" in names
    assert not {"assemble", "residual"} & set(names)


def test_a_problem_that_is_solved_over_and_over_gets_the_whole_loop(compilations, monkeypatch):
    problem, start = geodesic.build(17)
    first = jn.solve(problem, start, 3.0)
    before = len(compilations)
    for _ in range(10):
        jn.solve(problem, start, 3.0)
    assert len(compilations) == before
    for _ in range(100):
        jn.solve(problem, start, 3.0)
    assert len(compilations) == before + 1
    monkeypatch.delattr(_drive, "_in_python")
    last = jn.solve(problem, start, 3.0)
    assert last.steps == first.steps
    assert_allclose(last.value, first.value, rtol=0, atol=1e-14)


@pytest.mark.usefixtures("_impatient")
@pytest.mark.as_shipped
def test_a_whole_loop_without_the_fallback_still_gets_it():
    problem = jn.Problem(lambda x, e, a: (x * x - a) * e, jn.Euclidean())
    for _ in range(3):
        assert_allclose(jn.solve(problem, 1.0, 2.0).value, 2**0.5, rtol=1e-15)
    for _ in range(3):
        assert jn.solve(problem, 0.7, -1.0, throw=False).status is jn.Status.LOCAL_MINIMUM
        assert_allclose(jn.solve(problem, 1.0, 3.0).value, 3**0.5, rtol=1e-15)


@pytest.mark.usefixtures("_impatient")
def test_pivoting_is_compiled_when_a_chain_first_needs_it(compilations):
    def link(x, e, _, diagonal):
        return x[0] * e[1] + x[1] * e[0] + (diagonal * x - 1) @ e

    ends_once = np.array([1, 2, 2, 2, 2, 2, 2, 1.0])
    problem, counts = jn.Problem(jn.Term(link, segments(8)), jn.Euclidean()), []
    for diagonal in (3.0, 3.0, 0.0, 0.0, 0.0, 3.0):
        matrix = np.eye(8, k=1) + np.eye(8, k=-1) + diagonal * np.diag(ends_once)
        found = jn.solve(problem, np.zeros(8), diagonal).value
        assert_allclose(found, np.linalg.solve(matrix, ends_once), atol=1e-14)
        counts.append(len(compilations))
    assert np.diff(counts).tolist() == [1, 0, 1, 0, 0]


def test_an_eager_sparse_solve_makes_no_callback(monkeypatch):
    monkeypatch.delattr("jaxnewton.linalg.sparse._solvers.callback")
    problem, space = harmonic_map.build(5)
    start = space.interpolate(harmonic_map.dented)
    assert jn.solve(problem, start, linear_solver=jn.SparseDirect()).converged


def test_results_are_jax_arrays_of_their_own():
    problem, start = jn.Problem(lambda x, e, _: x @ e, jn.Sphere(64)), np.ones(64 + 16)
    start = start[-start.ctypes.data % 64 // 8 :][:64]  # aligned, so that JAX would share it
    solution = jn.solve(problem, start, throw=False)
    start[:] = 7
    assert solution.status is jn.Status.OFF_MANIFOLD
    assert (solution.value == 1).all()
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(solution))


IMPORTED_IN_A_TRACE = """
import jax

@jax.jit
def root(a):
    import jaxnewton as jn
    return jn.solve(jn.Problem(lambda x, e, a: (x - a) * e, jn.Euclidean()), 0.0, a).value

assert root(2.0) == 2
import jaxnewton as jn
problem = jn.Problem(lambda x, e, a: (x - a) * e, jn.Euclidean())
print(jn.follow_branch(problem, 0.0, (0, 1)).status)
"""


def test_a_first_import_within_a_trace():
    assert output_of(python("-c", IMPORTED_IN_A_TRACE)).split()[-1] == "converged"


PROBLEM, START = geodesic_terms(8)


def test_a_callback_sees_each_iterate():
    steps = []
    solution = jn.solve(PROBLEM, START, 3.0, callback=lambda step: [steps.append(step)])
    assert [step.number for step in steps] == list(range(1, solution.steps + 1))
    rows = [[step.step_norm, step.alpha, step.theta] for step in steps]
    assert_allclose(rows, np.stack(solution.history).T[: solution.steps])
    assert_allclose(steps[1].value, jn.solve(PROBLEM, START, 3.0, max_steps=2, throw=False).value)
    assert (steps[-1].value == solution.value).all()
    assert steps[0].method == "damped"


def stop_by_raising(step):
    if step.number == 2:
        raise StopIteration


@pytest.mark.parametrize(
    "callback",
    [lambda step: step.number == 2, lambda step: jnp.array(step.number) == 2, stop_by_raising],
)
def test_a_callback_can_stop(callback):
    valley = jn.Problem.from_energy(lambda x, _: jnp.cosh(x) + x**4, jn.Euclidean())
    for solver, *arguments in [(jn.solve, PROBLEM, START, 3.0), (jn.minimize, valley, 9.0)]:
        solution = solver(*arguments, callback=callback)
        assert (solution.status, solution.steps) == (jn.Status.STOPPED, 2)
        assert not solution.converged
        assert "callback" in solution.message


def test_a_callback_is_ordinary_code():
    def warn_and_solve(step):
        assert jn.solve(PROBLEM, step.value, 3.0).converged
        np.ones(1) / 0

    with pytest.warns(RuntimeWarning, match="divide"):
        assert jn.solve(PROBLEM, START, 3.0, callback=warn_and_solve).converged
    with pytest.raises(TypeError, match="not under jit"):
        jax.jit(lambda a: jn.solve(PROBLEM, START, a, callback=print))(3.0)
    with pytest.raises(TypeError, match="function"):
        jn.solve(PROBLEM, START, 3.0, callback=True)


@pytest.mark.skipif(sys.platform == "win32", reason="raises a signal")
@pytest.mark.usefixtures("_ctrl_c_is_heard")
@pytest.mark.parametrize("solver", [None, jn.SparseDirect()], ids=["chain", "sparse"])
def test_ctrl_c_stops_within_a_step(solver, monkeypatch):
    expected, calls = jn.solve(PROBLEM, START, 3.0, linear_solver=solver), []
    run = _programs.Program.run

    def interrupted(program, *arguments):
        calls.append(program.name)
        if calls.count("assemble") == 2:
            signal.raise_signal(signal.SIGINT)
        return run(program, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(_programs.Program, "run", interrupted)
        with pytest.raises(KeyboardInterrupt):
            jn.solve(PROBLEM, START, 3.0, linear_solver=solver)
    assert calls.count("assemble") == 2
    assert (jn.solve(PROBLEM, START, 3.0, linear_solver=solver).value == expected.value).all()


def test_verbose_names_what_it_waits_for(monkeypatch, capsys):
    problem = jn.Problem(lambda x, e, _: (jnp.tanh(x) - 0.125) * e, jn.Euclidean())
    monkeypatch.setattr(_programs, "_SECONDS_OF_SILENCE", 0)
    for compiles in (True, False):
        steps = jn.solve(problem, 0.0, verbose=True).steps
        printed = capsys.readouterr()
        assert ("compiling assemble" in printed.err) == compiles
        assert len(printed.out.splitlines()) == steps
