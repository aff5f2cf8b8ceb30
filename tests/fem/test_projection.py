"""What structures need of `fem`: rules by integral, terms at nodes, projections and samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose

import jaxnewton as jn
from jaxnewton import fem

GRADED = np.append(0, np.geomspace(1e-6, 1, 6))
LINE = skfem.MeshLine(np.linspace(0, 1, 9))
PLATE = skfem.MeshQuad.init_tensor(GRADED, np.linspace(0, 1, 3))
MESHES = [LINE, skfem.MeshTri().refined(1), PLATE, skfem.MeshTet(), skfem.MeshHex()]


def value(u, point, args):
    return u.value


@pytest.mark.parametrize("mesh", MESHES, ids=lambda mesh: type(mesh).__name__)
def test_order_one_is_the_centre(mesh):
    centres = mesh.p.T[mesh.t].mean(axis=0)
    assert_allclose(fem.Samples(mesh, jn.Euclidean(), quadrature=1).points, centres)


def test_a_timoshenko_beam_on_a_spring_locks_only_with_the_full_rule():
    """The tip of a cantilever has the stiffness 3, and the spring adds 1."""
    spaces = {name: fem.Space(LINE, jn.Euclidean(), fixed=lambda p: p[0] == 0) for name in "wt"}
    tip = spaces["w"].node_at(1.0)
    spring = jn.Term(
        lambda x, k, load: k.astype(float) * x["w"][0] ** 2 / 2 - load * x["w"][0],
        {"w": [tip]},
        [1],
    )

    def shear(u, point, load):
        return 1e7 * (u["w"].grad[0] - u["t"].value) ** 2 / 2

    def parts(order):
        return [
            lambda u, *_: u["t"].grad[0] ** 2 / 2,
            fem.Integral(shear, quadrature=order),
            spring,
        ]

    start = dict.fromkeys(spaces, np.zeros(9))
    locked, free = (jn.solve(fem.energy(parts(own), spaces), start, 4.0) for own in (None, 1))
    assert locked.value["w"][tip] < 1e-3
    assert_allclose(free.value["w"][tip], 4 / (1 + 1 / (1 / 3 - 1 / 12 / 64)), rtol=1e-6)
    assert_allclose(fem.integrate(parts(1), spaces, free.value, 4.0), free.energy)


def test_a_point_source_in_a_weak_form_along_a_path_with_a_constant_field():
    """The path has as many entries as the field has nodes."""
    space = fem.Space(LINE, jn.Euclidean(), fixed="boundary")
    source = jn.Term(lambda x, e, _, args: -args["load"] * e[0], [space.node_at(0.25)])
    problem = fem.weak_form(
        [lambda u, v, _, args: args["k"].value * u.grad @ v.grad, source], space
    )
    loads, t = np.arange(9.0), space.points[:, 0]
    path = jn.follow_path(problem, 0 * t, {"load": loads, "k": fem.Field(space, 2 + 0 * t)})
    assert_allclose(path.value, np.outer(loads / 2, np.minimum(3 * t, 1 - t) / 4), atol=1e-14)


def test_finding_nodes():
    mesh = PLATE.with_boundaries({"left": lambda p: p[0] == 0})
    space = fem.Space(mesh, jn.Euclidean(), 2, periodic=[[0, 1.0]])
    assert (space.node_at(space.points) == np.arange(len(space.points))).all()
    assert space.node_at([1, 1]) == space.node_at([1, 0])
    assert space.nodes_on("left").tolist() == np.flatnonzero(space.points[:, 0] == 0).tolist()
    with pytest.raises(ValueError, match=r"no node at \[2e-07, 0.0\]. The nearest is at \[0.0, 0"):
        space.node_at([2e-7, 0])
    with pytest.raises(ValueError, match="no node on"):
        space.nodes_on(lambda p: p[0] > 2)


@pytest.mark.parametrize(
    ("mesh", "element"),
    [(PLATE, skfem.ElementQuad2), (skfem.MeshTet().refined(1), skfem.ElementTetP1)],
)
def test_the_projection_is_that_of_scikit_fem(mesh, element):
    degree = 1 + (mesh is PLATE)
    space, target = fem.Space(mesh, jn.Euclidean()), fem.Space(mesh, jn.Euclidean(2), degree)
    found = target.project(
        lambda u, p, _: u.value**3 * np.array([1e9, 1e-9]), space, space.points[:, 0], quadrature=6
    )
    exact = skfem.Basis(mesh, element(), intorder=7).project(lambda p: p[0] ** 3)
    assert_allclose(found / np.array([[1e9, 1e-9]]), np.outer(exact, [1, 1]), atol=1e-13)


def test_a_projection_by_regions_has_derivatives():
    mesh = LINE.with_subdomains({"hard": lambda p: p[0] < 0.5})
    space, cells = fem.Space(mesh, jn.Euclidean()), fem.Space(mesh, jn.Euclidean(), 0)
    stress = [lambda u, _, E: u.grad, fem.Integral(lambda u, _, E: E * u.grad, region="hard")]
    x = space.points[:, 0]
    assert_allclose(cells.project(stress, space, x, 2.0), np.repeat([3, 1], 4))
    total = jax.grad(lambda E: np.trapezoid(np.eye(9), x) @ space.project(stress, space, x, E))
    assert_allclose(jax.jit(total)(2.0), 0.5)


def test_a_projection_ends_on_the_manifold():
    space, target = fem.Space(LINE, jn.Euclidean()), fem.Space(LINE, jn.Sphere(2), 2)
    x = space.points[:, 0].astype(np.float32)
    found = target.project(lambda u, *_: jnp.array([1, u.value]), space, x)
    assert found.dtype == np.float32
    assert_allclose(np.arctan(target.points[:, 0]), np.arcsin(found[:, 1]), atol=1e-6)


def test_samples_too_few_for_the_mass_matrix_give_back_what_they_hold():
    samples, target = fem.Samples(PLATE, jn.Euclidean(), 3), fem.Space(PLATE, jn.Euclidean(), 2)
    values = samples.interpolate(lambda p: 1 + p[0] * p[1])
    assert_allclose(target.project(value, samples, values), 1 + target.points.prod(axis=1))
    assert_allclose(fem.integrate(value, samples, values), 1.25)


def test_samples_reach_the_integrals_with_their_rule_and_may_be_unknowns():
    """A bar of stiffness 1 / (1 + x) under a unit force, with the stress as an unknown."""
    mesh = LINE.with_boundaries({"end": lambda p: p[0] == 1})
    samples = fem.Samples(mesh, jn.Euclidean(), 3)
    spaces = {"u": fem.Space(mesh, jn.Euclidean(), 2, lambda p: p[0] == 0), "s": samples}
    parts = [
        lambda u, _, soft: u["s"].value * (u["u"].grad[0] - soft.value * u["s"].value / 2),
        fem.Integral(lambda u, *_: -u["u"].value, boundary="end"),
    ]
    soft, t = fem.Field(samples, 1 + samples.points[:, 0]), spaces["u"].points[:, 0]
    x = jn.solve(fem.energy(parts, spaces), {"u": 0 * t, "s": np.zeros(16)}, soft).value
    assert_allclose(x["s"], 1)
    assert_allclose(x["u"], t + t**2 / 2, atol=1e-14)


SAMPLES, SPACE = fem.Samples(PLATE, jn.Euclidean(), 3), fem.Space(PLATE, jn.Euclidean())
ONES, ZEROS = np.ones(len(SAMPLES.points)), np.zeros(len(SPACE.points))
REFUSED = {
    "its own points are others": lambda: fem.integrate(
        lambda u, _, old: old.value, SPACE, ZEROS, fem.Field(SAMPLES, ONES), quadrature=4
    ),
    "reads Samples": lambda: fem.integrate(fem.Integral(value, boundary="boundary"), SAMPLES, ONES),
    "no gradient": lambda: fem.integrate(lambda u, *_: u.grad, SAMPLES, ONES),
    "only at its points": lambda: SAMPLES.evaluate(ONES, [0.5, 0.5]),
    "Take them to a Space": lambda: SPACE.interpolate(fem.Field(SAMPLES, ONES)),
    "has values only": lambda: fem.write_vtu("never.vtu", SAMPLES, ONES),
    "not those of quadrature=1": lambda: SAMPLES.project(value, SPACE, ZEROS, quadrature=1),
    r"values of shape \(2,\)": lambda: SPACE.project(lambda u, *_: u.grad, SPACE, ZEROS),
    "no boundary": lambda: SPACE.project(fem.Integral(value, boundary="boundary"), SPACE, ZEROS),
    "one mesh": lambda: fem.Space(LINE, jn.Euclidean()).project(value, SPACE, ZEROS),
    "between 0 and 20": lambda: fem.integrate(jn.Term(lambda x, *_: x[0], [21]), SPACE, ZEROS),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()
