"""Multigrid: its iteration counts, what it does where it does not suit, and when it is chosen."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.spatial
import skfem
from numpy.testing import assert_allclose
from scipy.sparse.linalg import eigsh, spsolve

import jaxnewton as jn
from jaxnewton import fem
from jaxnewton.linalg import Operator, Pattern, Stencil, _choice, choose_plan
from jaxnewton.linalg._hybrid import HybridPlan, plan_hybrid
from jaxnewton.linalg.blocks import inverses
from jaxnewton.linalg.sparse import HostPlan, _backends, _host
from jaxnewton.system import prepare
from problems import harmonic_map


def square(kind, cells):
    side, rng = np.linspace(-0.5, 0.5, cells + 1), np.random.default_rng(0)
    mesh = skfem.MeshTri.init_tensor(side, side)
    if kind == "regular":
        return mesh
    order = rng.permutation(mesh.nvertices)
    points, corners = mesh.p[:, order], np.argsort(order)[mesh.t]
    if kind == "unstructured":
        points = (
            points + (abs(points).max(axis=0) < 0.5) * rng.uniform(-0.4, 0.4, points.shape) / cells
        )
        corners = scipy.spatial.Delaunay(points.T).simplices.T
    return skfem.MeshTri(np.ascontiguousarray(points), np.ascontiguousarray(corners))


def harmonic(kind, cells):
    """A harmonic map around the equator, where the tangent bases of neighbours differ most."""
    side = np.linspace(-0.5, 0.5, cells + 1)
    mesh = skfem.MeshTet.init_tensor(side, side, side) if kind == "cube" else square(kind, cells)
    space = fem.Space(mesh, jn.Sphere(3), fixed="boundary")
    start = np.roll(space.interpolate(harmonic_map.dented), 1, axis=1)
    return fem.energy(harmonic_map.dirichlet, space), start


def iterate(plan, operator, rhs, error=0):
    return plan.iteration(plan.assembler.assemble(operator.entries), operator.constants()).solve(
        rhs, error
    )


@pytest.mark.parametrize(
    ("kind", "cells"),
    [("unstructured", 64)]
    + [pytest.param(*case, marks=pytest.mark.slow) for case in [("shuffled", 256), ("cube", 16)]],
)
def test_iterations_do_not_grow_with_the_mesh(kind, cells):
    problem, start = harmonic(kind, cells)

    @jax.jit
    def step(system, x, args, error):
        rhs, entries, _ = system.assemble(x, args)
        return iterate(system.plan, system.operator(x, args, entries), rhs, error)

    prepared = prepare(problem, start, None, jn.Krylov(rtol=1e-8))
    exact, rough = step(*prepared.inputs, 0.0), step(*prepared.inputs, 1e-3)
    linear, free = jn.linearize(problem, start), prepared.built.pattern.is_free
    residual = linear.matrix @ np.asarray(exact.x)[free] - linear.rhs
    assert np.linalg.norm(residual) < 2e-8 * np.linalg.norm(linear.rhs)
    assert rough.iterations < exact.iterations <= 20
    assert abs(rough.x - exact.x).max() < 0.01 * abs(exact.x).max()


@functools.cache
def membrane():
    """The pattern of a scalar Laplacian, its entries, and where they go."""
    mesh = square("unstructured", 30)
    corners = mesh.t.T
    edges = np.roll(mesh.p.T[corners], 1, axis=1) - np.roll(mesh.p.T[corners], 2, axis=1)
    entries = edges @ edges.mT / (2 * abs(np.linalg.det(edges[:, :2])))[:, None, None]
    free = abs(mesh.p).max(axis=0) < 0.5
    entries *= free[corners][:, :, None] & free[corners][:, None, :]
    return Pattern([free[:, None]], [Stencil([corners], [corners])]), entries, corners


def reference(pattern, entries, rhs, transpose=False):
    matrix, x = pattern.to_scipy(entries), np.zeros_like(rhs)
    x[pattern.is_free] = spsolve((matrix.T if transpose else matrix).tocsc(), rhs[pattern.is_free])
    return x


def hard_and_easy():
    """Entries, and whether multigrid alone solves them."""
    pattern, laplacian, corners = membrane()
    rng, stored = np.random.default_rng(1), laplacian != 0
    return [
        (laplacian, True),
        (-1e-60 * laplacian, True),
        (laplacian + 0.02 * stored * rng.normal(size=laplacian.shape), True),
        (laplacian - 0.4 * stored * np.eye(3), False),  # some hundreds of negative eigenvalues
        (laplacian * (1 - np.eye(3)), False),
        (laplacian * 10 ** rng.uniform(-8, 8, pattern.size)[corners][:, None, :], False),
    ]


@pytest.mark.as_shipped
def test_the_default_falls_back_on_the_direct_solver(monkeypatch):
    pattern, factored, factor = membrane()[0], [], _backends._rslab
    monkeypatch.setattr(_backends, "_rslab", lambda *a: factored.append(1) or factor(*a))
    plan, rhs = plan_hybrid(pattern), pattern.is_free * 1.0

    @jax.jit
    def solve(entries):
        factors = plan.factor(Operator([entries], None), transpose=True)
        return factors.release(factors.solve(rhs) + 0 * factors.estimate(rhs))

    for entries, suits in hard_and_easy():
        factored.clear()
        expected = reference(pattern, [entries], rhs, transpose=True)
        assert_allclose(solve(entries), expected, atol=1e-8 * abs(expected).max())
        assert bool(factored) != suits
    assert not _host._thread.submit(lambda: _host._factors).result()


@pytest.mark.parametrize(
    "planner", [plan_hybrid, pytest.param(jn.Krylov().plan, marks=pytest.mark.slow)]
)
@pytest.mark.as_shipped
def test_definiteness_on_either_side_of_the_lowest_eigenvalue(planner):
    pattern, entries, _ = membrane()
    plan, free, matrix = planner(pattern), pattern.is_free, pattern.to_scipy([entries])
    lowest = eigsh(matrix, 1, sigma=0)[0][0]

    def attempt(shift):
        factors, definite = plan.factor_definite(
            Operator([jnp.asarray(entries)], None), shift * free.astype(float)
        )
        return factors.release(factors.solve(free * 1.0)), definite

    shifts = lowest * np.array([-1000, -3, -1.0001, -0.9999, 0, 1e6])
    x, definite = jax.jit(jax.vmap(attempt))(shifts)
    assert definite.tolist() == [False, False, False, True, True, True]
    for own, shift in zip(np.asarray(x)[3:, free], shifts[3:], strict=True):
        assert_allclose(matrix @ own + shift * own, 1, rtol=1e-7)


@pytest.mark.slow
def test_krylov_goes_on_with_block_jacobi_where_multigrid_fails():
    pattern, laplacian, corners = membrane()
    units = 10 ** np.random.default_rng(2).uniform(-12, 12, pattern.size)
    plan, rhs = jn.Krylov().plan(pattern), pattern.is_free * 1.0
    solve = jax.jit(lambda entries: iterate(plan, Operator([entries], None), units * rhs))
    x = solve(laplacian * units[corners][:, :, None]).x
    assert_allclose(x, reference(pattern, [laplacian], rhs), rtol=1e-7)


@pytest.mark.slow
def test_a_saddle_point_takes_few_iterations():
    mesh = square("regular", 16)
    spaces = {
        "u": fem.Space(mesh, jn.Euclidean(2), degree=2, fixed="boundary"),
        "p": fem.Space(mesh, jn.Euclidean(), fixed=np.arange(mesh.nvertices) == 0),
    }

    def stokes(x, e, point, _):
        u, p, v, q = x["u"], x["p"], e["u"], e["p"]
        pressure = p.value * jnp.trace(v.grad) + q.value * jnp.trace(u.grad)
        return jnp.vdot(u.grad, v.grad) - pressure - point[1] * v.value[0]

    start = {"u": np.zeros((33**2, 2)), "p": np.zeros(17**2)}
    prepared = prepare(fem.weak_form(stokes, spaces), start, None, jn.Krylov())

    @jax.jit
    def step(system, x, args):
        rhs, entries, _ = system.assemble(x, args)
        return iterate(system.plan, system.operator(x, args, entries), rhs), entries, rhs

    result, entries, rhs = jax.device_get(step(*prepared.inputs))
    assert_allclose(result.x, reference(prepared.built.pattern, entries, rhs), atol=1e-8)
    assert result.iterations < 200


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["separate nodes", "hub", "no locality"])
def test_graphs_that_are_no_meshes(kind):
    rng, count, width = np.random.default_rng(3), 3000, 5 if kind == "hub" else 3
    nodes = np.arange(count)[:, None]
    edges = {
        "separate nodes": np.hstack([nodes, nodes]),
        "hub": np.hstack([nodes, 0 * nodes]),
        "no locality": rng.integers(0, count, (4 * count, 2)),
    }[kind]
    free = rng.random((count, width)) > 0.05
    pattern = Pattern([free], [Stencil([edges], [edges]), Stencil([nodes], [nodes])])
    entries = []
    for own, block in [(edges, [[1, -1], [-1, 1]]), (nodes, [[1]])]:
        mask = free[own].reshape(len(own), -1)
        weights = np.eye(width) + 0.1 * rng.normal(size=(len(own), width, width))
        entries.append(np.kron([block], weights) * mask[:, :, None] * mask[:, None, :])
    plan, rhs = jn.Krylov().plan(pattern), rng.normal(size=pattern.size) * pattern.is_free
    result = jax.jit(lambda entries: iterate(plan, Operator(entries, None), rhs))(entries)
    residual = pattern.to_scipy(entries) @ np.asarray(result.x)[free.ravel()] - rhs[free.ravel()]
    assert abs(residual).max() < 1e-6
    assert result.iterations < 60


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_inverses_of_small_blocks(width):
    rng = np.random.default_rng(4)
    blocks, units = rng.normal(size=(20, width, width)), 10 ** rng.uniform(-150, 150, (20, width))
    found = jax.jit(inverses)(units[:, :, None] * blocks)
    assert_allclose(found * units[:, None, :], np.linalg.inv(blocks), rtol=1e-10)


def test_the_default_goes_by_the_fill_of_the_factors():
    def plan(cells):
        pattern = Pattern([np.ones((cells.max() + 1, 2), bool)], [Stencil([cells], [cells])])
        return choose_plan(pattern, None)

    side, leaves = np.linspace(0, 1, 21), np.arange(1, 10_000)
    assert isinstance(plan(skfem.MeshTet.init_tensor(side, side, side).t.T), HybridPlan)
    assert isinstance(plan(square("shuffled", 100).t.T), HostPlan)
    assert isinstance(plan(np.column_stack([leaves, leaves // 3])), HostPlan)  # a tree


@pytest.mark.slow
def test_a_solve_and_its_gradient_are_those_of_the_direct_solver(monkeypatch):
    monkeypatch.setattr(_choice, "_fills_in", lambda _: True)
    space = fem.Space(square("unstructured", 20), jn.Sphere(3), fixed="boundary")
    problem = fem.energy(lambda u, _, h: jnp.vdot(u.grad, u.grad) / 2 - h * u.value[0], space)
    start = space.interpolate(harmonic_map.dented)

    def run(solver):
        def total(field):
            solution = jn.solve(problem, start, field, linear_solver=solver)
            return solution.value.sum(), solution

        return jax.grad(total, has_aux=True)(2.0)

    (slope, solution), (expected_slope, expected) = run(None), run(jn.SparseLU())
    assert solution.steps == expected.steps
    assert_allclose(solution.value, expected.value, atol=1e-14)
    assert_allclose(slope, expected_slope, rtol=1e-9)


def test_lowers_for_cuda_with_exact_products_and_no_callback():
    pattern, entries, _ = membrane()
    plan = jn.Krylov().plan(pattern)

    def both(entries, rhs):
        operator = Operator([entries], None)
        factors, definite = plan.factor_definite(operator, rhs)
        return plan.factor(operator).solve(factors.solve(rhs)), definite

    traced = jax.jit(both).trace(entries, np.ones(pattern.size))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
