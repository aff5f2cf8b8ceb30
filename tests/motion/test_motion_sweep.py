"""A seeded sweep of the verdicts on motions. Dense eigenvalues and closed forms judge them."""

import jax
import numpy as np
import pytest
from moving import LINEAR, eigenvalues, nearest
from numpy.testing import assert_allclose
from support import segments

import jaxnewton as jn

pytestmark = pytest.mark.slow
KINDS = "conservative", "damped", "gyroscopic", "circulatory", "massless", "first order", "free"
KINDS += ("singular",)


def drawn(random, kind, size=5):
    A, B, D, S = random.standard_normal((4, size, size))
    M, C, K = (
        A @ A.T + np.eye(size) / 10,
        B @ B.T / 5,
        D @ D.T - random.uniform(-1, 1) * np.eye(size),
    )
    if kind == "free":
        K, C = D[:, 1:] @ D[:, 1:].T, C * random.integers(2)
    if kind == "massless":
        M[0] = M[:, 0] = C[0] = C[:, 0] = 0
    if kind == "singular":  # the same, but no unknown is without mass
        M, C = A[:, 1:] @ A[:, 1:].T, A[:, 1:] @ A[:, 1:].T * random.integers(2) / 5
    C = {"conservative": 0 * C, "gyroscopic": S - S.T}.get(kind, C)
    K = K + (S - S.T) * random.uniform(0, 1) * (kind in ("circulatory", "first order"))
    return M * (kind != "first order"), C, K


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", KINDS)
def test_stability_in_any_units(kind, dtype):
    random, wide = np.random.default_rng(KINDS.index(kind)), 6 if dtype is np.float64 else 2
    for _ in range(100 if kind == "free" else 30):
        M, C, K = drawn(random, kind)
        rates = eigenvalues(M, C, K).real
        rates[abs(rates) < 1e-6] = 0
        if abs(rates[rates != 0]).min(initial=1) < (1e-5 if dtype is np.float64 else 1e-2):
            continue
        second, units = (
            10 ** random.uniform(-wide, wide),
            10 ** random.uniform(-wide / 2, wide / 2, 5),
        )
        scaled = [own * np.outer(units, units) * second**-k for k, own in enumerate((K, C, M))]
        verdict = jn.stability(
            LINEAR, np.zeros(5, dtype), tuple(a.astype(dtype) for a in scaled[::-1])
        )
        expected = "unstable" if rates.max() > 0 else "stable" if rates.all() else "neutral"
        assert (verdict.kind, verdict.unstable) == (expected, (rates > 0).sum())


def test_no_mode_of_a_long_chain_is_missed():
    """Too long to be dense, with circulation and an uneven drag."""

    def link(x, e, row, args):
        return row * (x[1] - x[0]) * (e[1] - e[0]) + args * (x[1] * e[0] - x[0] * e[1])

    random, count = np.random.default_rng(1), 170
    springs, mass = random.uniform(0.5, 2, count - 1), random.uniform(0.5, 2, count)
    drag, D = random.uniform(-0.05, 0.1, count), np.diff(np.eye(count), axis=0)
    motion = jn.Motion(
        jn.Problem(jn.Term(link, segments(count), springs), jn.Euclidean()), mass, drag
    )
    for twist in (0, 0.003, 0.02):
        K = D.T @ (springs[:, None] * D) + twist * (np.eye(count, k=1) - np.eye(count, k=-1))
        values = eigenvalues(np.diag(mass), np.diag(drag), K)
        for near in (0, -0.03, *1j * random.uniform(0, 2.5, 3)):
            found = jn.modes(motion, np.zeros(count), float(twist), count=5, near=near)
            assert_allclose(found.eigenvalues, nearest(values, near, 5), atol=1e-8)


def test_every_hopf_point_is_one_and_none_is_missed():
    random, seen = np.random.default_rng(2), 0
    for kind in ("damped", "conservative", "gyroscopic", "massless") * 3:
        (M, C, K), S = drawn(random, kind), random.standard_normal((5, 5))

        def oscillating(load):
            values = eigenvalues(M, C, K + load * S)  # noqa: B023
            return values[(values.real > 1e-7) & (values.imag > 0)], (values.real > 1e-7).sum()

        branch = jn.follow_branch(LINEAR, np.zeros(5), (0.1, 2), lambda p: (M, C, K + p * S))  # noqa: B023
        counts = [oscillating(load)[1] for load in branch.parameter]
        assert list(branch.unstable) == counts
        for event in (own for own in branch.events if own.kind == "hopf"):
            sides = sorted((oscillating(event.parameter + d)[0] for d in (-1e-4, 1e-4)), key=len)
            assert len(sides[1]) == len(sides[0]) + 1
            assert abs(sides[1].imag - event.frequency).min() < 1e-3
            seen += 1
        assert set(np.flatnonzero(np.diff(counts)) + 1) <= {own.index for own in branch.events}
    assert seen >= 5


def test_a_run_ends_early_just_where_its_solution_does():
    """x' = x² + p², whose solution is p tan(p t + c)."""
    motion = jn.Motion(jn.Problem(lambda x, e, p: -(x**2 + p**2) * e, jn.Euclidean()), drag=1.0)
    random, times = np.random.default_rng(3), np.linspace(0, 2, 5)
    x0, p = random.uniform(-3, 3, 60), random.uniform(0.1, 1.5, 60)
    paths = jax.vmap(lambda x, p: jn.evolve(motion, x, times, p, throw=False))(x0, p)
    angles = np.arctan(x0 / p)[:, None] + np.outer(p, times)
    life = (np.pi / 2 - angles[:, 0]) / p
    assert 10 < (life < 2).sum() < 50
    assert (np.asarray(paths.status) == np.where(life < 2, jn.Status.STEP_TOO_SMALL, 0)).all()
    assert_allclose(paths.time, np.minimum(life, 2), rtol=1e-5)
    found = np.arctan(paths.value / p[:, None])
    assert_allclose(found, np.where(angles < np.pi / 2, angles, np.nan), atol=1e-5)
