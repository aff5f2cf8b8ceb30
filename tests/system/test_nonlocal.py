"""Nonlocal terms too large to be stored, against Fourier symbols and dense matrices in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import skfem
from numpy.testing import assert_allclose
from support import ends, segments

import jaxnewton as jn
from jaxnewton import fem
from jaxnewton.linalg import _choice
from jaxnewton.linalg._hybrid import HybridPlan
from jaxnewton.linalg.remainder import _plan
from jaxnewton.system import prepare
from problems.magnetic_cube import neighbours

COUNT = 300
H, NODES, WAVES = 2 * np.pi / COUNT, np.arange(COUNT), np.arange(COUNT // 2 + 1)
LAPLACIAN = (2 * np.sin(H * WAVES / 2) / H) ** 2  # its symbol
ZERO, BUMP = np.zeros(COUNT), np.exp(np.sin(H * NODES))
EDGES = np.column_stack([NODES, np.roll(NODES, -1)])


def convolved(symbol, u):
    return jnp.fft.irfft(jnp.asarray(symbol, complex) * jnp.fft.rfft(u))


LOCAL = [
    jn.Term(lambda u, row, args: (u[1] - u[0]) ** 2 / (2 * H), EDGES),
    jn.Term(lambda u, f, args: H * (u[0] ** 4 / 4 - args["load"] * f * u[0]), NODES, BUMP),
]
KERNEL = jn.Nonlocal(lambda u, args: H * u @ convolved(args["symbol"], u) / 2)
RING = jn.Problem.from_energy([*LOCAL, KERNEL], jn.Euclidean())


def given(symbol, load=0.0):
    return {"symbol": symbol + 0.0 * WAVES, "load": load}


def circulant(symbol):
    return H * scipy.linalg.circulant(np.fft.irfft(symbol))


def gradient(u, args):
    return circulant(LAPLACIAN + args["symbol"]) @ u + H * (u**3 - args["load"] * BUMP)


def hessian(u, args):
    return circulant(LAPLACIAN + args["symbol"]) + H * np.diag(3 * np.asarray(u) ** 2)


def random_args(seed):
    """Compact kernels, and those of order zero and one, of either sign."""
    random = np.random.default_rng(seed)
    size, decay = 10 ** random.uniform(-1, 1.7), random.choice([-1, 0, 2])
    symbol = size * (random.normal(size=len(WAVES)) / (1 + WAVES / 5) + (decay < 0))
    return given(symbol / (1.0 + WAVES / 10) ** decay, random.choice([0, 1.0]))


@pytest.mark.parametrize(
    "seed",
    [pytest.param(s, marks=pytest.mark.slow if s not in (0, 1, 25) else ()) for s in range(40)],
)
def test_verdicts_and_minima_in_a_sweep(seed):
    args = random_args(seed)
    minimum, root = jn.minimize(RING, ZERO, args), jn.solve(RING, ZERO, args, throw=False)
    assert np.linalg.eigvalsh(hessian(minimum.value, args))[0] > -1e-12
    for u in [minimum.value, *[root.value] * bool(root.converged)]:
        assert abs(gradient(u, args)).max() < 1e-11 * (1 + abs(u).max())
        true, found = np.linalg.eigvalsh(hessian(u, args)), jn.stability(RING, u, args)
        assert found.kind == (
            "saddle" if true[0] < -1e-12 else "minimum" if true[0] > 1e-12 else "degenerate"
        )
        assert_allclose(found.eigenvalues, true[:3], atol=1e-10)
        assert_allclose(found.vectors @ hessian(u, args), true[:3, None] * found.vectors, atol=1e-4)


@pytest.mark.parametrize(("gap", "kind"), [(1e-8, "minimum"), (0, "degenerate"), (-1e-8, "saddle")])
@pytest.mark.parametrize("wave", [2, 140])
@pytest.mark.as_shipped
def test_one_mode_decides_even_if_it_is_rough(wave, gap, kind):
    symbol = np.where(wave == WAVES, gap - LAPLACIAN, 1)
    verdict = jn.stability(RING, ZERO, given(symbol))
    assert verdict.kind == kind
    assert_allclose(verdict.eigenvalues, H * np.array([gap, gap, 1]), atol=1e-11)


@pytest.mark.as_shipped
def test_a_minimum_is_found_where_the_whole_matrix_is_singular():
    """Nothing holds the mean, so a solve with round-off fails after the first step has arrived."""
    wave = np.cos(H * NODES)
    pull = jn.Nonlocal(lambda u, args: (H * wave @ u) ** 2 - H * wave @ u)
    problem = jn.Problem.from_energy([LOCAL[0], pull], jn.Euclidean())
    for mean in (0, 1):
        u = jn.minimize(problem, ZERO + mean).value
        assert_allclose(u - u.mean(), wave / (LAPLACIAN[1] + 2 * np.pi), atol=1e-12)


def test_a_point_that_is_not_critical_and_one_with_many_ways_down():
    assert jn.stability(RING, BUMP, given(1)).kind == "not critical"
    assert jn.stability(RING, BUMP, given(-2000)).kind == "not critical"
    assert jn.stability(RING, ZERO, given(-2000)).kind == "saddle"


def test_the_matrix_is_whole_for_linearize_and_check():
    args = given(1 / (1 + WAVES))
    matrix = jn.linearize(RING, BUMP, args).matrix
    assert_allclose([matrix @ BUMP, matrix.T @ BUMP], [hessian(BUMP, args) @ BUMP] * 2, atol=1e-12)
    assert jn.check(RING, ZERO, args).ok  # though the local part is singular
    assert jn.check(RING, ZERO, given(np.where(WAVES == 3, -LAPLACIAN, 1))).failures == ["singular"]


def test_a_branch_has_the_double_crossings_of_the_symbol():
    shape = 1 / (1 + (WAVES - 2.0) ** 2)
    branch = jn.follow_branch(RING, ZERO, (0, 7), lambda p: given(1 - p * shape))
    assert_allclose(
        [e.parameter for e in branch.events], ((LAPLACIAN + 1) / shape)[[1, 2, 0]], 1e-6
    )
    assert [len(event.directions) for event in branch.events] == [2, 2, 1]
    assert branch.unstable[[0, -1]].tolist() == [0, 5]


@pytest.mark.slow
def test_a_branch_folds_and_a_path_follows_it():
    args = lambda load: given(np.where(WAVES == 0, -3, 1), load)  # noqa: E731
    start = jn.minimize(RING, ZERO - 2, args(0.0)).value
    branch = jn.follow_branch(RING, start, (0, 3), args)
    (fold,) = branch.events
    assert fold.kind == "fold"
    assert abs(np.linalg.eigvalsh(hessian(fold.value, args(0)))[0]) < 1e-6
    assert branch.unstable[[0, -1]].tolist() == [0, 1]
    loads = np.linspace(0, 1, 3)
    path = jn.follow_path(
        RING, start, {"symbol": np.tile(args(0)["symbol"], (3, 1)), "load": loads}
    )
    assert abs(gradient(path.value[-1], args(1))).max() < 1e-11


@pytest.mark.slow
def test_transforms_and_derivatives():
    def height(load):
        return jn.minimize(RING, BUMP, given(3 / (1 + WAVES), load)).value[7]

    loads = np.array([0.5, 2.0])
    heights, slopes = jax.jit(jax.vmap(jax.value_and_grad(height)))(loads)
    for load, found, slope in zip(loads, heights, slopes, strict=True):
        u = jn.solve(RING, BUMP, args := given(3 / (1 + WAVES), load)).value
        assert_allclose([found, slope], [u[7], np.linalg.solve(hessian(u, args), H * BUMP)[7]])


DRIFT = 30 * np.triu(np.exp(-abs(NODES[:, None] - NODES[None]) / 60)) / COUNT**2
FLOW = jn.Problem(
    [
        jn.Term(lambda u, e, row, args: (u[1] - u[0]) * (e[1] - e[0]) * COUNT, segments(COUNT)),
        jn.Nonlocal(lambda u, e, args: e @ ((u**3 - args[1]) / COUNT - args[0] * DRIFT @ u)),
    ],
    jn.Euclidean(),
    fixed=ends(COUNT),
)
STRING = COUNT * scipy.linalg.toeplitz(np.pad([2.0, -1], (0, COUNT - 4)))


@pytest.mark.slow
@pytest.mark.as_shipped
def test_forces_without_an_energy_have_events_and_adjoints():
    values = 1 / np.linalg.eigvals(np.linalg.solve(STRING, DRIFT[1:-1, 1:-1]))
    real = np.sort(values[(abs(values.imag) < 1e-9) & (values.real > 0)].real)
    branch = jn.follow_branch(FLOW, ZERO, (0, 1.5 * real[0]), lambda p: (p, 0.0))
    assert_allclose([event.parameter for event in branch.events], real[:1], 1e-6)
    with pytest.raises(ValueError, match="not symmetric"):
        jn.stability(FLOW, ZERO, (1.0, 0.0))
    slope = jax.grad(lambda load: jn.solve(FLOW, ZERO, (1.0, load)).value[100])(0.0)
    assert_allclose(slope, np.linalg.inv(STRING - DRIFT[1:-1, 1:-1])[99].sum() / COUNT)


def reduced(matrix, normals):
    basis = scipy.linalg.null_space(np.atleast_2d(normals))
    return np.linalg.eigvalsh(basis.T @ matrix @ basis)


def test_the_curvature_of_a_constraint_on_the_whole_state_counts():
    """The modes of a string are the critical points on a sphere, and only the first is stable."""
    terms = jn.Term(lambda u, row, args: COUNT * (u[1] - u[0]) ** 2 / 2, segments(COUNT))
    problem = jn.Problem.from_energy(terms, jn.Euclidean(), fixed=ends(COUNT))
    problem = problem.subject_to(jn.Constraint(lambda u, args: (u @ u - 1) / 2))
    values, vectors = np.linalg.eigh(STRING)
    first, second = np.pad(vectors[:, :2], ((1, 1), (0, 0))).T
    found = jn.minimize(problem, second)
    assert_allclose([abs(found.value @ first), *found.multipliers], [1, values[0]])
    for u, level, kind in [(first, 0, "minimum"), (second, 1, "saddle")]:
        verdict = jn.stability(problem, u)
        assert verdict.kind == kind
        assert_allclose(verdict.eigenvalues, np.delete(values - values[level], level)[:3], 1e-5)


@pytest.mark.slow
def test_bounds_and_a_constraint_beside_a_nonlocal_term():
    mean = jn.Constraint(lambda u, args: u.mean() - 0.2)
    problem, args = RING.subject_to(jn.Bounds(lower=0), mean), given(-3 / (1 + WAVES), 3.0)
    found = jn.minimize(problem, BUMP, args)
    u, (contact, pull) = np.asarray(found.value), found.multipliers
    assert_allclose(gradient(u, args), contact + pull / COUNT, atol=1e-10)
    assert 10 < (u == 0).sum() < COUNT - 10
    verdict = jn.stability(problem, u, args)
    assert verdict.kind == "minimum"
    assert_allclose(
        verdict.eigenvalues, reduced(hessian(u, args)[u > 0][:, u > 0], u[u > 0] ** 0)[:3], 1e-5
    )


@pytest.mark.slow
def test_a_branch_under_a_constraint_skips_the_mode_that_it_holds():
    problem = RING.subject_to(jn.Constraint(lambda u, args: u.mean()))
    branch = jn.follow_branch(problem, ZERO, (-0.5, 2), lambda p: given(-p))
    assert_allclose([event.parameter for event in branch.events], LAPLACIAN[1:2], 1e-6)
    assert branch.unstable[[0, -1]].tolist() == [0, 2]


def test_a_nonlocal_term_in_a_dual_field_is_refused():
    terms = [
        jn.Term(
            lambda x, row, args: x["u"][0] * (x["u"][0] + x["p"][0]) - x["p"][0] ** 2,
            {"u": NODES, "p": NODES},
        ),
        jn.Nonlocal(lambda x, args: -(x["p"].sum() ** 2)),
    ]
    problem = jn.Problem.from_energy(terms, dict.fromkeys("up", jn.Euclidean()), dual="p")
    for call in (jn.stability, jn.minimize):
        with pytest.raises(ValueError, match="not linear in a dual field"):
            call(problem, {"u": ZERO, "p": ZERO})


@pytest.fixture
def products(monkeypatch):
    """A list that grows by one with each product in a Krylov method."""
    calls = []

    def counted(method):
        def run(apply, *more):
            return method(lambda vector: calls.append(1) or apply(vector), *more)

        return run

    for name in ("gmres", "conjugate_gradients"):
        monkeypatch.setattr(_plan, name, counted(getattr(_plan, name)))
    return calls


def _spectral(symbol):
    return lambda u: u @ convolved(symbol(np.arange(len(u) // 2 + 1)), u) / len(u)


KINDS = {
    "Hartree": lambda u: _spectral(lambda k: 100 / (1 + k**2))(u**2),
    "order zero": _spectral(lambda k: 30 * (1 + k) / (3 + k)),
    "order one": _spectral(lambda k: 10.0 * k),
    "Kirchhoff": lambda u: 10 * (len(u) * jnp.sum(jnp.diff(u) ** 2)) ** 2,
    "penalty": lambda u: 1e6 * u.mean() ** 2,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_iterations_do_not_grow_with_the_mesh(kind, products):
    counts = []
    for count in (400, 25_600):
        terms = [
            jn.Term(lambda u, row, args, n=count: n * (u[1] - u[0]) ** 2 / 2, segments(count)),
            jn.Term(
                lambda u, f, args: -f * u[0], np.arange(count), np.linspace(0, 30 / count, count)
            ),
            jn.Nonlocal(lambda u, args: KINDS[kind](u)),
        ]
        problem = jn.Problem.from_energy(terms, jn.Euclidean(), fixed=ends(count))
        for solver in (jn.solve, jn.minimize):
            products.clear()
            found = solver(problem, np.zeros(count), callback=lambda step: False)
            counts.append(len(products) / int(found.steps))
        assert jn.stability(problem, found.value).kind == "minimum"
    print(kind, counts)
    assert max(counts[2] / counts[0], counts[3] / counts[1]) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, jn.Krylov()], ids=["direct", "multigrid"])
def test_a_penalty_holds_a_free_membrane_in_finite_elements(solver):
    """−Δu + ∫u = 1 + cos πx, with no boundary data: the local part is singular."""
    space = fem.Space(skfem.MeshQuad().refined(5), jn.Euclidean())

    def density(u, point, args):
        return u.grad @ u.grad / 2 - (1 + jnp.cos(np.pi * point[0])) * u.value

    mean = jn.Nonlocal(lambda u, args: fem.integrate(lambda u, *_: u.value, space, u) ** 2 / 2)
    problem, start = fem.energy([density, mean], space), np.zeros(len(space.points))
    for call in (jn.solve, jn.minimize):
        found = call(problem, start, linear_solver=solver).value
        assert_allclose(found, 1 + np.cos(np.pi * space.points[:, 0]) / np.pi**2, atol=1e-6)


@pytest.mark.slow
def test_multigrid_in_float32_preconditions_a_block_with_a_stiff_core(monkeypatch):
    """Its springs differ by more than float32 resolves, and only a penalty holds it."""
    monkeypatch.setattr(_choice, "_fills_in", lambda pattern: True)
    cells = (9, 9, 9)
    edges, place = neighbours(cells), np.indices(cells).reshape(3, -1) - 4
    in_core = (abs(place).max(axis=0) < 3)[edges].all(axis=1).astype(float)
    load = np.sin(place[0] / 3.0)
    springs = jn.Term(lambda u, row, a: (1 + a[0] * row) * (u[1] - u[0]) ** 2 / 2, edges, in_core)
    rest = jn.Nonlocal(lambda u, a: a[1] * (u.mean() - 1) ** 2 + u @ u / 200 - load @ u)
    problem = jn.Problem.from_energy([springs, rest], jn.Euclidean())
    steps = np.eye(len(load))[edges[:, 1]] - np.eye(len(load))[edges[:, 0]]
    for core, penalty in (0, 1e3), (1e8, 1e3), (0, 1e12):
        matrix = steps.T * (1 + core * in_core) @ steps + np.eye(len(load)) / 100
        mean = penalty / (penalty + len(load) / 200)  # the load is odd
        found = jn.minimize(problem, 0 * load, np.array([core, penalty]))
        assert_allclose(
            found.value, mean + np.linalg.solve(matrix, load), atol=1e-3 if core else 1e-9
        )
    assert isinstance(prepare(problem, load, np.ones(2), None).system.plan.local.inner, HybridPlan)
