"""Evolution in time, against exact solutions, conserved quantities and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.special
from moving import FALLING, LINEAR, PENDULUM, PLACES, STRING, beads, inertia, stretching, tied_beads
from numpy.testing import assert_allclose

import jaxnewton as jn
from jaxnewton import fem
from jaxnewton.drivers import _costs
from problems import rod

LEVEL = np.array([1.0, 0])
RELAXING = jn.Motion(jn.Problem(lambda x, e, force: (x - force) * e, jn.Euclidean()), drag=1.0)
RUNAWAY = jn.Motion(jn.Problem(lambda x, e, _: -(x**2) * e, jn.Euclidean()), drag=1.0)
HEAT = jn.Motion(fem.energy(stretching, STRING), drag=fem.form(inertia, STRING))


@pytest.fixture(autouse=True)
def _short_runs_stay_in_python(monkeypatch):
    monkeypatch.setattr(_costs, "_SHARE", 2)


def swing(times, g=9.0):
    """The place of a pendulum of length 1 that starts level, by Jacobi's functions."""
    sn, _, dn, _ = scipy.special.ellipj(scipy.special.ellipk(0.5) - g**0.5 * np.array(times), 0.5)
    return np.column_stack([2**0.5 * sn * dn, sn**2 - 1])


def test_the_error_follows_rtol_at_order_five_and_the_state_stays_on_its_manifold():
    times, rtols = [0, 0.3, 0.31, 2.0], np.array([1e-4, 1e-7])
    paths = [jn.evolve(PENDULUM, LEVEL, times, 9.0, rtol=rtol) for rtol in rtols]
    errors = np.array([abs(path.value - swing(times)).max() for path in paths])
    assert (errors < 10 * rtols).all()
    assert errors[0] / errors[1] > (paths[1].steps.sum() / paths[0].steps.sum()) ** 4.5
    assert abs(np.linalg.norm(paths[0].value, axis=1) - 1).max() < 1e-15


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-4, 1e-6])
def test_the_energy_after_a_hundred_swings(rtol):
    path = jn.evolve(PENDULUM, LEVEL, [0, 400 * scipy.special.ellipk(0.5) / 3], 9.0, rtol=rtol)
    assert abs(path.velocity[-1] @ path.velocity[-1] / 18 + path.value[-1, 1]) < 100 * rtol


def test_a_mass_that_depends_on_x_brings_its_inertial_forces():
    """A free particle in polar coordinates goes straight."""
    free = jn.Problem.from_energy(lambda x, _: 0 * x[0], jn.Euclidean(2))
    motion = jn.Motion(free, mass=lambda x, v, e, _: v[0] * e[0] + x[0] ** 2 * v[1] * e[1])
    path = jn.evolve(motion, [1.0, 0], [0, 2], velocity=[0, 1.0])
    assert_allclose(path.value[-1], [5**0.5, np.arctan(2)], rtol=1e-6)


@pytest.mark.slow
def test_a_tumbling_body_follows_eulers_equations():
    J, spin = np.array([1.0, 2, 3]), np.array([0.05, 1, 0.05])
    free = jn.Problem.from_energy(lambda R, _: 0 * R[0, 0], jn.Rotations(3))
    body = jn.Motion(free, mass=lambda R, v, e, _: jnp.vdot(v @ np.diag(J), e))
    path = jn.evolve(body, np.eye(3), [0, 20], velocity=np.cross(np.eye(3), spin), rtol=1e-7)
    moments = J.sum() - J
    euler = scipy.integrate.solve_ivp(
        lambda t, w: np.cross(moments * w, w) / moments, (0, 20), spin, rtol=1e-11, atol=1e-11
    )
    found = path.value[-1].T @ path.velocity[-1]
    assert_allclose(found, np.cross(np.eye(3), euler.y[:, -1]), atol=1e-5)


@pytest.mark.as_shipped
def test_a_stiff_flow_takes_few_steps_and_writes_a_series(tmp_path, capsys):
    times, wave = np.array([0, 0.05, 0.1]), np.sin(np.pi * PLACES)
    path = jn.evolve(HEAT, wave, times, verbose=True)
    assert_allclose(path.value, np.outer(np.exp(-(np.pi**2) * times), wave), atol=1e-6)
    assert path.steps.sum() < 30
    assert capsys.readouterr().out.count("time") == 3
    fem.write_vtu(tmp_path / "heat.pvd", STRING, path.value, times=times)
    assert_allclose(fem.read_vtu(tmp_path / "heat.pvd", STRING), path.value)


def test_a_callback_stops_a_run():
    path = jn.evolve(
        HEAT, np.sin(np.pi * PLACES), [0, 0.05, 0.1], callback=lambda t, x: x.max() < 0.7
    )
    assert (path.status, path.time) == (jn.Status.STOPPED, 0.05)


def test_args_change_with_time():
    times = np.linspace(0, 5, 6)
    path = jn.evolve(RELAXING, -0.5, times, jnp.sin)
    assert_allclose(path.value, (np.sin(times) - np.cos(times)) / 2, atol=1e-6)


@pytest.mark.slow
def test_a_state_at_rest_feels_a_late_pulse():
    path = jn.evolve(RELAXING, 0.0, [0, 10], lambda t: jnp.exp(-100 * (t - 7) ** 2), atol=1e-12)
    assert_allclose(path.value[-1], np.pi**0.5 / 10 * np.exp(1 / 400 - 3), rtol=1e-5)


@pytest.mark.slow
def test_moving_ends_pass_a_wave_on():
    def wave(time):
        return jnp.sin(2 * PLACES - 2 * time)

    motion, start = jn.Motion(HEAT.problem, mass=HEAT.drag), -2 * np.cos(2 * PLACES)
    path = jn.evolve(motion, wave(0), [0, 2], velocity=start, prescribed=wave)
    assert_allclose(path.value[-1], wave(2), atol=1e-6)


@pytest.mark.parametrize("copies", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_an_equation_holds_a_pendulum_and_gives_its_tension(copies):
    cords = [jn.Constraint(lambda y, g: (y @ y - 1) / 2)] * copies
    motion, times = jn.Motion(FALLING.subject_to(*cords), mass=1.0), [0, 0.4, 0.8]
    path = jn.evolve(motion, LEVEL, times, 9.0)
    assert_allclose(path.value, swing(times), atol=1e-5)
    assert_allclose(sum(path.multipliers), 27 * swing(times)[:, 1], atol=0.05)
    for start, velocity in [(1.1 * LEVEL, None), (LEVEL, LEVEL)]:
        path = jn.evolve(motion, start, times, 9.0, velocity=velocity, throw=False)
        assert path.status == jn.Status.INCONSISTENT


@pytest.mark.slow
def test_the_inextensible_rod_keeps_its_length_and_its_energy():
    problem, start = rod.build(30, force=lambda y, weight: jnp.array([0, 0, weight]))
    motion, rest = jn.Motion(problem, mass={"y": 1 / 31}), jn.solve(problem, start, 0.0).value
    path = jn.evolve(motion, rest, [0, 0.05, 0.1], 30.0, rtol=1e-4)
    y, v = path.value["y"], path.value["v"]
    kinetic = (path.velocity["y"] ** 2).sum((1, 2)) / 62
    stored = 31 / 2 * (np.diff(v, axis=1) ** 2).sum((1, 2)) + 30 * y[..., 2].sum(1) / 31
    assert np.ptp(kinetic + stored) < 1e-3 * kinetic.max()
    assert_allclose(31 * np.diff(y, axis=1), (v[:, 1:] + v[:, :-1]) / 2, atol=1e-6)


@pytest.mark.slow
def test_a_nonlocal_force_that_is_only_applied():
    (problem, matrix), start = tied_beads(300), np.sin(np.linspace(0, np.pi, 300))
    path = jn.evolve(jn.Motion(problem, drag=1.0), start, [0, 5000], 1.0)
    assert_allclose(
        path.value[-1, 1:-1], scipy.linalg.expm(-5000 * matrix) @ start[1:-1], atol=1e-6
    )


@pytest.mark.slow
def test_schroedingers_equation():
    H, start = np.array([[1, 2 - 1j], [2 + 1j, -1]]), np.array([0.6, 0.8j])
    manifold = jn.Euclidean(2, complex=True)
    problem = jn.Problem.from_energy(lambda z, _: jnp.vdot(z, H @ z).real / 2, manifold)
    motion = jn.Motion(problem, drag=lambda z, v, e, _: jnp.vdot(e, -1j * v).real)
    path = jn.evolve(motion, start, [0, 1])
    assert_allclose(path.value[-1], scipy.linalg.expm(-1j * H) @ start, atol=1e-6)


def test_a_blow_up_keeps_the_states_so_far():
    with pytest.raises(jn.SolveError, match="blow up") as caught:
        jn.evolve(RUNAWAY, 1.0, [0, 0.5, 0.9, 2], rtol=1e-3)
    path = caught.value.solution
    assert path.status == jn.Status.STEP_TOO_SMALL
    assert_allclose([*path.value, path.time], [1, 2, 10, np.nan, 1], rtol=1e-3)


def test_a_poor_guess_of_an_algebraic_unknown_does_no_harm():
    """Full Newton steps on the arctangent run away from 3. It has no root if x is 4."""

    def residual(z, e, _):
        return z[1] * e[0] + (jnp.arctan(z[1]) - z[0] / 2) * e[1]

    motion = jn.Motion(jn.Problem(residual, jn.Euclidean(2)), drag=[1.0, 0])
    x = 2 * np.arcsin(np.sin(0.5) * np.exp([0, -0.5]))
    for guess in (3.0, -1e6):
        found = jn.evolve(motion, [1, guess], [0, 1]).value
        assert_allclose(found, np.column_stack([x, np.tan(x / 2)]), rtol=1e-5)
    assert not jn.evolve(motion, [4, 3], [0, 1], throw=False).converged


def test_a_mass_that_becomes_negative_ends_the_run():
    one = np.eye(2)
    with pytest.raises(jn.SolveError, match="become negative") as caught:
        jn.evolve(LINEAR, [1, 0], [0, 2], lambda t: ((1 - t) * one, 3 * one, one), rtol=1e-3)
    assert 1 <= caught.value.solution.time < 1.2


@pytest.mark.slow
def test_round_off_on_a_fine_mesh_excuses_no_error():
    count = 5001
    wave = np.sin(np.linspace(0, np.pi, count)).astype(np.float32)
    rate = 4 * np.sin(np.pi / (2 * count - 2)) ** 2
    path = jn.evolve(jn.Motion(beads(count), mass=rate), wave, [0, np.pi], 1.0)
    assert_allclose(path.value[-1], -wave, atol=2e-3)


@pytest.mark.slow
def test_a_gradient_through_an_algebraic_equation_whose_stiffness_varies():
    """It says y = k x, so that x is cos(√k t)."""

    def residual(z, e, k):
        return z[1] * e[0] + (jnp.sinh(z[1]) - jnp.sinh(k * z[0])) * e[1]

    motion = jn.Motion(jn.Problem(residual, jn.Euclidean(2)), mass=[1.0, 0])
    slope = jax.grad(lambda k: jn.evolve(motion, [1, 0], [0, 1], k).value[-1, 0])(4.0)
    assert_allclose(slope, -np.sin(2) / 4, rtol=1e-5)


@pytest.mark.slow
def test_a_batch_of_gradients_and_their_memory():
    def across(g, end):
        return jn.evolve(PENDULUM, LEVEL, jnp.array([0, end]), g, rtol=1e-8).value[-1, 0]

    g, end = np.array([9.0, 4]), np.array([3.0, 50])
    program = jax.jit(jax.vmap(jax.value_and_grad(across, (0, 1)))).lower(g, end).compile()
    values, (by_g, by_end) = program(g, end)
    places = [swing(g**0.5 * (end + own), 1)[:, 0] for own in (0, -1e-6, 1e-6)]
    assert_allclose(values, places[0], atol=1e-5)
    assert_allclose(by_end, (places[2] - places[1]) / 2e-6, atol=1e-4)
    assert_allclose(by_g, by_end * end / (2 * g), rtol=1e-5)  # only √g t matters
    # XLA plans all memory before it knows the count of steps.
    assert program.memory_analysis().temp_size_in_bytes < 1e6


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"times": [0, 1, 1]}, ValueError, "must increase"),
        ({"times": 1.0}, ValueError, "two or more"),
        ({"velocity": LEVEL}, ValueError, "not tangent"),
        ({"x0": 2 * LEVEL}, ValueError, "off its manifold"),
        ({"rtol": 0}, ValueError, "rtol must"),
        ({"args": np.nan}, jn.SolveError, "NaN"),
        ({"args": lambda t: np.sin(t)}, TypeError, "jax.numpy"),
        ({"max_steps": 2}, jn.SolveError, "max_steps"),
        (
            {"motion": jn.Motion(FALLING, drag=lambda x, v, e, _: v**3 @ e)},
            ValueError,
            "linear drag",
        ),
        ({"motion": jn.Motion(FALLING.subject_to(jn.Bounds(0)), 1.0)}, ValueError, "impacts"),
    ],
)
def test_bad_input_is_named(options, error, words):
    with pytest.raises(error, match=words):
        jn.evolve(**{"motion": PENDULUM, "x0": LEVEL, "times": [0, 1], "args": 9.0} | options)
