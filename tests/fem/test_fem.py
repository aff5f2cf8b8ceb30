"""Finite elements, against exact solutions and scikit-fem's own assembly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose
from skfem.models import laplace

import jaxnewton as jn
from jaxnewton import fem
from problems import harmonic_map

MESHES = {
    "line": (skfem.MeshLine(np.array([0, 0.1, 0.45, 1])), "Line", "P"),
    "triangle": (skfem.MeshTri().refined(), "Tri", "P"),
    "quadrilateral": (skfem.MeshQuad().refined(), "Quad", ""),
    "tetrahedron": (skfem.MeshTet().refined(), "Tet", "P"),
    "hexahedron": (skfem.MeshHex().refined(), "Hex", ""),
}
SQUARE = (
    skfem.MeshTri()
    .refined(2)
    .with_boundaries({"left": lambda p: p[0] == 0, "right": lambda p: p[0] == 1})
    .with_subdomains({"soft": lambda p: p[0] < 0.5})
)


def dirichlet(u, v, point, args):
    return jnp.vdot(u.grad, v.grad)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", MESHES)
def test_every_element(cell, degree):
    mesh, name, letter = MESHES[cell]
    dim = mesh.dim()
    if dim > 1:  # move the inner vertex, so that no cell is a parallelogram
        moved = (
            mesh.p
            + 0.1 * (abs(mesh.p - 0.5).max(axis=0) < 0.01) * np.arange(1, dim + 1)[:, None] / dim
        )
        mesh = type(mesh)(moved, mesh.t)
    space = fem.Space(mesh, jn.Euclidean(), degree, fixed="boundary")
    basis = skfem.Basis(
        mesh, getattr(skfem, f"Element{name}{letter}{degree}")(), intorder=2 * degree
    )
    assert_allclose(space.points, basis.doflocs.T, atol=1e-15)
    assert (space.fixed == (abs(space.points - 0.5).max(axis=1) > 0.499999)).all()

    def f(p):
        return jnp.sum(p * np.arange(1.0, dim + 1)) ** degree

    values, free = space.interpolate(f), ~space.fixed
    matrix = jn.linearize(fem.weak_form(dirichlet, space), values).matrix.toarray()
    assert_allclose(matrix, laplace.assemble(basis).toarray()[np.ix_(free, free)], atol=1e-12)
    points = np.random.default_rng(0).random((20, dim))
    assert_allclose(space.evaluate(values, points), jax.vmap(f)(points), atol=1e-12)

    # The divergence theorem, with the cube's normal taken from the point.
    def flux(u, p, _):
        return u.value * jnp.where(abs(p[0] - 0.5) > 0.5 - 1e-9, jnp.sign(p[0] - 0.5), 0)

    inside = fem.integrate(lambda u, p, _: u.grad[0], space, values)
    assert_allclose(fem.integrate(fem.Integral(flux, boundary="boundary"), space, values), inside)


@pytest.mark.parametrize(("options", "order"), [({}, 2), ({"degree": 2, "projected": True}, 3)])
def test_l2_orders_on_the_exact_harmonic_map(options, order):
    errors, cells = [], [4, 8, 16] if order == 2 else [8, 16]
    for n in cells:
        problem, space = harmonic_map.build(n, **options)
        values = jn.solve(
            problem, space.interpolate(harmonic_map.exact), linear_solver=jn.SparseLU()
        ).value
        errors.append(harmonic_map.error(space, values))
    assert_allclose(-np.polyfit(np.log(cells), np.log(errors), 1)[0], order, atol=0.1)
    lengths = np.linalg.norm(space.evaluate(values, [[0.123, -0.3], [0.01, 0.4]]), axis=1)
    assert np.allclose(lengths, 1, rtol=0, atol=1e-14) == space.projected


def test_a_projected_weak_form_is_the_derivative_of_the_projected_energy():
    problem, space = harmonic_map.build(2, projected=True)
    x = space.interpolate(harmonic_map.dented)
    ours, expected = jn.linearize(fem.weak_form(dirichlet, space), x), jn.linearize(problem, x)
    assert_allclose(ours.rhs, expected.rhs, atol=1e-13)
    assert_allclose(ours.matrix.toarray(), expected.matrix.toarray(), atol=1e-13)


def test_degree_two_on_an_uneven_grid_is_exact_for_a_parabola():
    space = fem.Space(MESHES["line"][0], jn.Euclidean(), 2, fixed=lambda p: np.isclose(p[0], 0))
    problem = fem.weak_form(lambda u, v, p, _: u.grad * v.grad - 2 * v.value, space, "nodal")
    t = space.points[:, 0]
    assert_allclose(jn.solve(problem, 0 * t).value, t * (2 - t), atol=1e-14)


def test_regions_boundaries_and_cell_coefficients():
    """Two materials in series, with a flux of one through the right side."""
    space = fem.Space(SQUARE, jn.Euclidean(), fixed="left")
    stiffness = np.where(SQUARE.p[0, SQUARE.t].mean(axis=0) < 0.5, 1.0, 4.0)
    integrals = [
        fem.Integral(lambda u, v, p, _, k: k * dirichlet(u, v, p, _), cell_data=stiffness),
        fem.Integral(dirichlet, region="soft"),
        fem.Integral(lambda u, v, p, _: -v.value, boundary="right"),
    ]
    x = space.points[:, 0]
    value = jn.solve(fem.weak_form(integrals, space), 0 * x).value
    assert_allclose(value, np.minimum(x / 2, 1 / 8 + x / 4), atol=1e-14)


def test_taylor_hood_is_exact_for_poiseuille_flow():
    mesh = SQUARE.refined(0)
    walls = fem.Space(mesh, jn.Euclidean(2), 2, fixed=lambda p: (p[0] == 0) | (p[1] % 1 == 0))
    spaces = {"u": walls, "p": fem.Space(mesh, jn.Euclidean())}

    def stokes(u, v, *_):
        pressure = u["p"].value * jnp.trace(v["u"].grad) + v["p"].value * jnp.trace(u["u"].grad)
        return jnp.vdot(u["u"].grad, v["u"].grad) - pressure

    flow = walls.interpolate(lambda p: [p[1] * (1 - p[1]), 0])
    start = {"u": np.asarray(flow) * walls.fixed[:, None], "p": np.zeros(mesh.nvertices)}
    value = jn.solve(fem.weak_form(stokes, spaces), start, linear_solver=jn.SparseLU()).value
    assert_allclose(value["u"], flow, atol=1e-13)
    assert_allclose(value["p"], 2 * (1 - mesh.p[0]), atol=1e-12)


def test_degree_zero_keeps_the_cell_order_and_unused_nodes_are_fixed():
    assert_allclose(
        fem.Space(SQUARE, jn.Euclidean(), 0).points, SQUARE.p[:, SQUARE.t].mean(axis=1).T
    )
    mesh = skfem.MeshLine(np.array([[0.0, 7, 1, 9]]), np.array([[0], [2]]))
    assert fem.Space(mesh, jn.Euclidean()).fixed.tolist() == [False, True, False, True]


SPACE = fem.Space(SQUARE, jn.Sphere(3))
REFUSALS = {
    "no boundary 'top'. It has: 'boundary', 'left', 'right'": lambda: fem.Space(
        SQUARE, jn.Euclidean(), fixed="top"
    ),
    "no region 'hard'. It has: 'soft'": lambda: fem.weak_form(
        fem.Integral(dirichlet, region="hard"), SPACE
    ),
    "Cell 1 of the mesh is degenerate": lambda: fem.Space(
        skfem.MeshLine(np.array([0.0, 1, 1])), jn.Euclidean()
    ),
    "degree must be": lambda: fem.Space(SQUARE, jn.Euclidean(), 3),
    "scikit-fem mesh": lambda: fem.Space(np.arange(3), jn.Euclidean()),
    "polynomial order": lambda: fem.weak_form(dirichlet, SPACE, "gauss"),
    "share one mesh": lambda: fem.weak_form(
        dirichlet, {"a": SPACE, "b": fem.Space(SQUARE.refined(), jn.Euclidean())}
    ),
    "32 cells": lambda: fem.weak_form(fem.Integral(dirichlet, cell_data=np.ones(3)), SPACE),
    r"has shape \(2,\)": lambda: SPACE.interpolate(lambda p: p),
    "outside the mesh": lambda: SPACE.evaluate(np.ones((25, 3)), [1.01, 0.5]),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()
