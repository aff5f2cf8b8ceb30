"""Matrices that are assembled point by point, against the derivative of the whole element."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose

import jaxnewton as jn
from jaxnewton import fem
from jaxnewton.system import NO_FACTORS, prepare


def magnet(u, point, args):
    return jnp.vdot(u.grad, u.grad) / 2 + u.value[0] * u.grad[2, 1] - point[0] * u.value[2] ** 2


def sphere(mesh, kind=jn.Sphere, **options):
    return fem.energy(magnet, space := fem.Space(mesh, kind(3), **options)), space, None


class Ball(jn.Sphere):
    """Its basis needs a factorisation, so that its nodes have no kernel."""

    def tangent(self, y, c):
        return jnp.linalg.qr(y[:, None], mode="complete")[0][:, 1:] @ c


def mixed():
    """Not symmetric, on curved cells, with all that an integrand can take."""
    mesh = skfem.MeshTri2.init_circle(1).with_subdomains({"top": lambda p: p[1] > 0})
    spaces = {
        "n": fem.Space(mesh, jn.Sphere(3, exponential=True), 2, lambda p: p[0] > 0.6),
        "flow": fem.Space(mesh, jn.Euclidean(2), 1, lambda p: p > 0.3),
        "p": fem.Space(mesh, jn.Euclidean(), 0),
        "level": fem.Global(jn.Sphere(2)),
    }

    def form(u, v, point, known, row):
        n, flow = u["n"], u["flow"]
        return (
            jnp.vdot(n.grad, v["n"].grad) * row
            + (n.grad @ (flow.value + known.grad)) @ v["n"].value
            + jnp.trace(v["flow"].grad) * jnp.exp(u["p"].value)
            + v["p"].value * (n.value[:2] @ u["level"].value) * known.value
            + v["level"].value @ flow.grad @ point
        )

    integral = fem.Integral(form, region="top", cell_data=1.0 + np.arange(mesh.nelements))
    scalars = fem.Space(mesh, jn.Euclidean(), 2)
    return fem.weak_form(integral, spaces, 6), spaces, fem.Field(scalars, scalars.points.prod(1))


def random_state(space, random):
    nodes = (len(space.points),) if isinstance(space, fem.Space) else ()
    x = random.normal(1, 0.3, (*nodes, *space.manifold.shape))
    is_sphere = isinstance(space.manifold, jn.Sphere)
    return x / np.linalg.norm(x, axis=-1, keepdims=True) if is_sphere else x


CASES = {
    "quadratic triangles": lambda: sphere(skfem.MeshTri().refined(), degree=2, fixed="boundary"),
    "quadratic tetrahedra": lambda: sphere(skfem.MeshTet(), degree=2),
    "projected": lambda: sphere(skfem.MeshTri().refined(), projected=True),
    "no kernel for nodes": lambda: sphere(skfem.MeshQuad(), Ball, degree=2),
    "mixed": mixed,
}


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.slow] * (i > 0)) for i, c in enumerate(CASES)]
)
@pytest.mark.as_shipped
def test_the_matrix_is_that_of_the_whole_element(case, caplog):
    problem, spaces, args = CASES[case]()
    random = np.random.default_rng(0)
    state = jax.tree.map(lambda space: random_state(space, random), spaces)
    system, x, numbers = prepare(problem, state, args, NO_FACTORS).inputs
    with caplog.at_level(logging.INFO, "jaxnewton"):
        rhs, entries, _ = jax.jit(type(system).assemble)(system, x, numbers)
    assert "a point is entry-wise" in caplog.text
    expected_rhs, expected, _ = jax.jit(type(system).assemble)(system.plain(), x, numbers)
    assert_allclose(rhs, expected_rhs, atol=1e-12)
    assert_allclose(entries, expected, atol=1e-12)


@pytest.mark.slow
def test_a_nodal_rule_may_meet_a_pole_at_a_fixed_node():
    space = fem.Space(skfem.MeshLine().refined(), jn.Euclidean(4), 2, "boundary")
    problem = fem.weak_form(lambda u, v, point, _: jnp.log(u.value) @ v.value, space, "nodal")
    start = np.where(space.fixed[:, None], 0, np.full(4, 0.9))
    assert_allclose(jn.solve(problem, start).value[~space.fixed], 1)
