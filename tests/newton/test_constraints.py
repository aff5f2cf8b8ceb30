import functools
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import skfem
from numpy.testing import assert_allclose

import jaxnewton as jn
from benchmarks.peers import membrane_start
from jaxnewton import fem
from problems import drop, hertz, obstacle

both = pytest.mark.parametrize("method", [jn.solve, jn.minimize])


@functools.cache
def string(cells=200):
    """Under a weight, with its nodes."""
    space = fem.Space(
        skfem.MeshLine(np.linspace(0, 1, cells + 1)), jn.Euclidean(), fixed="boundary"
    )
    return fem.energy(lambda u, _, load: u.grad @ u.grad / 2 + load * u.value, space), space.points[
        :, 0
    ]


@functools.cache
def on_a_floor(kind, cells=200, scale=1.0):
    rows = jn.Constraint(
        lambda u, by, _: by * (u[0] + 1), np.arange(cells + 1), np.full(cells + 1, scale), lower=0
    )
    return string(cells)[0].subject_to(jn.Bounds(lower=-1) if kind == "bounds" else rows)


def sagging(t, load):
    """Two parabolas that meet the floor at a tangent; exact at the nodes if they do so at one."""
    free, s = (2 / load) ** 0.5, np.minimum(t, 1 - t)
    return load / 2 * np.minimum(s - free, 0) ** 2 - 1 if free < 0.5 else -load / 2 * t * (1 - t)


@both
@pytest.mark.parametrize("kind", ["bounds", "rows"])
def test_a_string_rests_on_the_floor(kind, method):
    t = string()[1]
    solution = method(on_a_floor(kind), 0 * t, 50.0)
    assert_allclose(solution.value, sagging(t, 50), atol=1e-13)
    assert_allclose(solution.multipliers[0].sum(), 50 * 0.6)
    assert (solution.multipliers[0][abs(t - 0.5) > 0.301] == 0).all()
    assert jn.stability(on_a_floor(kind), solution.value, 50.0).is_minimum
    assert method(on_a_floor(kind), solution.value, 50.0).steps <= 2


def test_interior_steps_may_leave_only_round_off():
    """Plastic torsion in SI units. On so fine a mesh the contact is clear only at the very end."""
    width, limit, modulus = 0.02, 2e8, 8e10
    x = np.linspace(-width, width, 20_001)
    space = fem.Space(skfem.MeshLine(x), jn.Euclidean(), fixed="boundary")
    bar = fem.energy(lambda u, _, twist: u.grad @ u.grad / (2 * modulus) - twist * u.value, space)
    bar = bar.subject_to(jn.Bounds(-limit * (width - abs(x)), limit * (width - abs(x))))
    for twist in 0.15, 0.35, 0.5, 0.6:
        slopes = np.clip(-twist * modulus * (x[1:] + x[:-1]) / 2, -limit, limit)
        found = jn.solve(bar, 0 * x, twist).value
        assert_allclose(found[1:], np.cumsum(slopes * np.diff(x)), atol=1e-12 * limit * width)


@both
def test_the_units_of_a_constraint_do_not_matter(method):
    t = string()[1]
    plain, *scaled = (method(on_a_floor("rows", scale=s), 0 * t, 47.0) for s in (1.0, 1e6, 1e-9))
    for solution, scale in zip(scaled, (1e6, 1e-9), strict=True):
        assert solution.steps == plain.steps
        assert_allclose(solution.value, plain.value, atol=1e-14)
        assert_allclose(scale * solution.multipliers[0], plain.multipliers[0], atol=1e-11)


def test_another_active_set_compiles_nothing(compilations):
    t = string()[1]
    jn.solve(on_a_floor("bounds"), 0 * t, 50.0)
    compilations.clear()
    assert (np.asarray(jn.solve(on_a_floor("bounds"), 0 * t, 200.0).value) == -1).sum() == 161
    assert not compilations


@pytest.mark.parametrize("kind", ["bounds", "rows"])
def test_paths_and_branches_go_through_changes_of_contact(kind):
    t, loads = string()[1], np.array([1, 7, 12.5, 50, 800, 32, 2])
    path = jn.follow_path(on_a_floor(kind), 0 * t, loads)
    assert_allclose(path.value, [sagging(t, load) for load in loads], atol=1e-12)
    branch = jn.follow_branch(on_a_floor(kind), 0 * t, (1, 200))
    assert (branch.converged, branch.events, branch.unstable.max()) == (True, [], 0)
    assert_allclose(branch.value, [sagging(t, load) for load in branch.parameter], atol=1e-3)


@pytest.mark.parametrize("stop", [jn.Bounds(upper=0.2), jn.Constraint(lambda x, _: x, upper=0.2)])
def test_a_branch_turns_back_at_a_stop(stop):
    spring = jn.Problem.from_energy(lambda x, f: x**4 / 4 - x**2 / 2 - f * x, jn.Euclidean())
    branch = jn.follow_branch(spring.subject_to(stop), -1.5, (-1, 1))
    assert [event.kind for event in branch.events] == ["fold", "fold"]
    assert_allclose([e.parameter for e in branch.events], [2 / 27**0.5, 0.2**3 - 0.2], atol=1e-6)
    assert (branch.parameter[-1], branch.unstable[-1]) == (1, 0)
    assert (branch.parameter[branch.value == 0.2] > -0.192001).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bounds", "rows"])
def test_derivatives_in_a_bound_and_of_the_multipliers(kind):
    (problem, t), nodes = string(), np.arange(201)

    def results(depth):
        rows = jn.Constraint(lambda u, *_: u[0], nodes, lower=-depth)
        floor, method = (rows, jn.minimize) if kind == "rows" else (jn.Bounds(-depth), jn.solve)
        solution = method(problem.subject_to(floor), 0 * t, 50.0)
        return jnp.stack([solution.value[30], solution.multipliers[0].sum(), solution.energy])

    # The parabolas span 40 cells each, and their ends move with the floor.
    assert_allclose(jax.jacrev(results)(1.01), [-30 / 40, -2 * 200 / 40, -29.9], rtol=1e-9)


@pytest.mark.slow
def test_a_batch_takes_the_steps_of_its_members():
    t, loads = string()[1], np.array([1, 32, 800.0])
    batch = jax.vmap(lambda load: jn.solve(on_a_floor("bounds"), 0 * t, load))(loads)
    assert_allclose(batch.value, [sagging(t, load) for load in loads], atol=1e-12)
    assert list(batch.steps) == [jn.solve(on_a_floor("bounds"), 0 * t, f).steps for f in loads]


@pytest.mark.slow
@both
def test_the_steps_hardly_grow_with_the_mesh(method):
    t = string(20_000)[1]
    solution = method(on_a_floor("rows", 20_000), 0 * t, 50.0)
    assert_allclose(solution.value, sagging(t, 50), atol=1e-11)
    assert solution.steps <= 22


@pytest.mark.parametrize(
    ("cells", "error"), [(64, 8e-4), pytest.param(256, 1e-4, marks=pytest.mark.slow)]
)
@pytest.mark.as_shipped
def test_a_membrane_over_a_ball(cells, error):
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(-2, 2, cells + 1)] * 2)
    space, (start, ball) = (
        fem.Space(mesh, jn.Euclidean(), fixed="boundary"),
        map(np.ravel, membrane_start(cells)),
    )
    problem = fem.energy(lambda u, *_: u.grad @ u.grad / 2, space).subject_to(jn.Bounds(ball))
    solution, r, edge = jn.solve(problem, start), np.linalg.norm(space.points, axis=1), 0.697965148
    exact = np.where(r < edge, ball, 0.471519893 - 0.680259412 * np.log(np.maximum(r, edge)))
    assert abs(solution.value - exact).max() < error
    assert (solution.value >= ball).all()
    assert solution.steps <= 15


@pytest.mark.parametrize("start", [np.zeros(4), np.ones(4), np.full(4, 10.0)])
def test_kojima_and_shindos_forces_without_an_energy(start):
    z = jn.solve(KOJIMA, start).value
    assert (
        min(abs(z - np.array(own)).max() for own in ([1.0, 0, 3, 0], [1.5**0.5, 0, 0, 0.5])) < 1e-9
    )


def kojima(z, e, args):
    squares = np.array([[3.0, 2, 2], [2, 0, 1], [3, 1, 2], [1, 0, 3]])
    linear = np.array([[0.0, 0, 1, 3], [1, 0, 10, 2], [0, 0, 2, 9], [0, 0, 2, 3]])
    products = jnp.array([z[0] ** 2, z[0] * z[1], z[1] ** 2])
    return e @ (squares @ products + linear @ z - np.array([6.0, 2, 9, 3]))


KOJIMA = jn.Problem(kojima, jn.Euclidean(4)).subject_to(jn.Bounds(lower=0))


@functools.cache
def falling_block(kind):
    """Of steel, a millimetre above a floor that is not quite level. Only contact can hold it."""
    mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 0.1, 13)] * 2)
    space = fem.Space(mesh, jn.Euclidean(2), fixed=lambda p: np.array([p[0] == 0, False]))
    gaps = space.points @ [1e-7, 1] + 1e-3

    def stored(u, point, args):
        strain = (u.grad + u.grad.T) / 2
        return 8e10 * (jnp.vdot(strain, strain) + jnp.trace(strain) ** 2) + 76_500 * u.value[1]

    rows = jn.Constraint(lambda u, gap, _: u[0, 1] + gap, np.arange(169), gaps, lower=0)
    bounds = jn.Bounds(np.column_stack([np.full(169, -np.inf), -gaps]))
    return fem.energy(stored, space).subject_to(bounds if kind == "bounds" else rows)


@both
@pytest.mark.parametrize("kind", ["bounds", "rows"])
def test_a_free_body_falls_on_the_floor(kind, method):
    solution = method(falling_block(kind), np.zeros((169, 2)))
    assert_allclose(solution.multipliers[0].sum(), 765, rtol=1e-8)
    assert solution.steps <= 35


def test_hock_and_schittkowskis_problem_71():
    problem = jn.Problem.from_energy(lambda x, _: x[0] * x[3] * x[:3].sum() + x[2], jn.Euclidean(4))
    limits = jn.Constraint(
        lambda x, _: jnp.array([x.prod(), x @ x]), lower=[25, 40], upper=[np.inf, 40]
    )
    solution = jn.minimize(problem.subject_to(limits, jn.Bounds(1, 5)), [1, 5, 5, 1])
    assert_allclose(solution.energy, 17.0140173, atol=1e-7)
    assert_allclose(solution.value, [1, 4.7429994, 3.8211503, 1.3794082], atol=1e-6)


def test_no_iterate_leaves_its_bounds():
    seen = []

    def residual(x, e, args):
        jax.debug.callback(lambda value: seen.append(np.min(value)), x)
        return (jnp.log(x) + 5) * e

    problem = jn.Problem(residual, jn.Euclidean()).subject_to(jn.Bounds(lower=1e-6))
    for start in (3.0, -1.0):
        assert_allclose(jn.solve(problem, start).value, np.exp(-5), rtol=1e-12)
        assert jn.check(problem, start).failures in ([], ["singular"])
    assert min(seen) >= 1e-6


def test_an_integral_holds_and_a_constrained_saddle_is_left():
    space = fem.Space(skfem.MeshLine(np.linspace(0, 1, 201)), jn.Euclidean(), 2, fixed="boundary")
    size = jn.Constraint(fem.energy(lambda u, *_: u.value**2 / 2, space), lower=1, upper=1)
    problem, t = (
        fem.energy(lambda u, *_: u.grad @ u.grad / 2, space).subject_to(size),
        space.points[:, 0],
    )
    second = jn.solve(problem, np.sin(2 * np.pi * t))
    assert_allclose(second.multipliers[0], 4 * np.pi**2, rtol=1e-7)
    assert jn.stability(problem, second.value).kind == "saddle"
    assert_allclose(jn.minimize(problem, second.value).multipliers[0], np.pi**2, rtol=1e-8)


@functools.cache
def rigid_chain():
    """Of twenty links of unit length, under its weight."""
    nodes = np.arange(21)
    links = jn.Constraint(
        lambda x, *_: jnp.sum((x[1] - x[0]) ** 2) - 1, np.column_stack([nodes[:-1], nodes[1:]])
    )
    weight = jn.Term(lambda x, *_: x[0, 1], nodes)
    return jn.Problem.from_energy(weight, jn.Euclidean(2), fixed=nodes % 20 == 0).subject_to(links)


@both
def test_a_chain_that_is_too_short_is_infeasible(method):
    """Its multipliers grow without bound, and must not shake it while they do."""
    t = np.linspace(0, 1, 21)
    sagging = 22 * np.column_stack([t, -0.3 * np.sin(np.pi * t)])
    assert method(rigid_chain(), sagging, throw=False).status is jn.Status.INFEASIBLE


@pytest.mark.parametrize(
    "cone", [jn.Bounds(lower=0), jn.Constraint(lambda x, _: -1e3 * x, upper=0)], ids=["box", "rows"]
)
def test_a_corner_whose_lowest_mode_leads_out_both_ways(cone):
    def energy(x, pull):
        return x @ x / 2 + 5 * x[0] * x[1] - pull * x[1] * x[2] + (x**4).sum()

    corner = jn.Problem.from_energy(energy, jn.Euclidean(3)).subject_to(cone)
    assert_allclose(jn.minimize(corner, np.zeros(3), 1.5).value, [0, 8**-0.5, 8**-0.5], atol=1e-14)
    assert not jn.minimize(corner, np.zeros(3), 0.5).value.any()


def lowest_in_the_orthant(matrix):
    """The least Rayleigh quotient there is the eigenvalue of a positive vector of some face."""
    faces = (
        np.flatnonzero(own) for own in itertools.product([0, 1], repeat=len(matrix)) if any(own)
    )
    modes = (np.linalg.eigh(matrix[np.ix_(face, face)]) for face in faces)
    return min(values[0] for values, vectors in modes if np.ptp(np.sign(vectors[:, 0])) == 0)


@pytest.mark.parametrize(
    "cone", [jn.Bounds(lower=0), jn.Constraint(lambda x, _: -1e3 * x, upper=0)], ids=["box", "rows"]
)
def test_a_corner_is_left_just_if_some_face_leads_down(cone):
    corner = jn.Problem.from_energy(lambda x, H: x @ H @ x / 2 + (x**4).sum(), jn.Euclidean(8))
    corner, random = corner.subject_to(cone), np.random.default_rng(0)
    for lowest in [-0.1] * 7 + [0.1]:
        matrix = np.triu(1 + 1.5 * random.normal(size=(8, 8)), 1)
        matrix = matrix + matrix.T
        matrix += (lowest - lowest_in_the_orthant(matrix)) * np.eye(8)
        assert (jn.minimize(corner, np.zeros(8), matrix).energy < -1e-4) == (lowest < 0)


@pytest.mark.parametrize("angle", [0, 1e-3, 0.1])
def test_a_start_at_the_centre_of_a_forbidden_cap(angle):
    """The constraint has no gradient there, and the matrix needs a large shift."""
    start = [np.sin(angle), 0, np.cos(angle)]
    cap = jn.Constraint(lambda x, _: x[2], upper=0.5)
    found = jn.minimize(
        jn.Problem.from_energy(lambda x, _: -x[2], jn.Sphere(3)).subject_to(cap), start
    )
    assert_allclose([found.value[2], found.multipliers[0]], [0.5, -1])


def test_an_arch_of_rigid_links_falls_into_a_catenary():
    angles, nodes, chain = np.linspace(1.2, -1.2, 20), np.arange(21), rigid_chain()
    arch = np.cumsum([[0, 0], *np.column_stack([np.cos(angles), np.sin(angles)])], axis=0)
    pull = scipy.optimize.brentq(
        lambda h: np.sum(h / np.hypot(h, nodes[1:] - 10.5)) - arch[-1, 0], 1, 99
    )
    steps = np.diff(jn.minimize(chain, arch).value, axis=0)
    assert_allclose(steps[:, 1] / steps[:, 0], (nodes[1:] - 10.5) / pull, atol=1e-10)
    assert jn.check(chain, arch).ok


def test_a_potential_is_maximised():
    """Fréedericksz's threshold of a nematic cell is π √(K / Δε)."""
    mesh, threshold = skfem.MeshLine(np.linspace(0, 1, 101)), np.pi / 10**0.5
    spaces = {
        k: fem.Space(mesh, m, fixed="boundary")
        for k, m in [("n", jn.Sphere(2)), ("phi", jn.Euclidean())]
    }

    def density(u, point, volts):
        permittivity = 5 + 10 * u["n"].value[1] ** 2
        return (
            jnp.vdot(u["n"].grad, u["n"].grad) - permittivity * (u["phi"].grad[0] + volts) ** 2
        ) / 2

    cell, flat = (
        fem.energy(density, spaces, dual="phi"),
        {"n": np.tile([1.0, 0], (101, 1)), "phi": np.zeros(101)},
    )
    assert [jn.stability(cell, flat, s * threshold).kind for s in (0.99, 1.01)] == [
        "minimum",
        "saddle",
    ]
    tilted = jn.minimize(cell, flat, 1.5 * threshold).value
    assert abs(tilted["n"][50, 1]) > 0.5
    assert jn.stability(cell, tilted, 1.5 * threshold).is_minimum
    branch = jn.follow_branch(cell, flat, (0.1, 1.5 * threshold))
    assert_allclose([event.parameter for event in branch.events], [threshold], rtol=1e-3)
    assert (branch.unstable == (branch.parameter > branch.events[0].parameter)).all()


BOWL = jn.Problem.from_energy(lambda x, _: x @ x, jn.Euclidean(2))


@both
def test_redundant_constraints_share_their_force(method):
    floor = jn.Constraint(lambda x, _: x[0] + x[1], lower=2)
    solution = method(BOWL.subject_to(floor, floor, jn.Bounds(upper=[1, np.inf])), np.zeros(2))
    assert_allclose(solution.value, 1)
    assert_allclose(solution.multipliers[0] + solution.multipliers[1], 2)


@both
def test_constraints_that_cannot_hold_are_named(method):
    def ceiling(u, row, args):
        return u[0]

    t, heights = string()[1], np.where(np.arange(201) == 77, -2, np.inf)
    problem = string()[0].subject_to(
        jn.Bounds(lower=-1), jn.Constraint(ceiling, np.arange(201), upper=heights)
    )
    solution = method(problem, 0 * t, 5.0, throw=False)
    assert solution.status == jn.Status.INFEASIBLE
    assert "constraint 1 (ceiling) is violated at entry 77" in solution.message


SHAPES = jn.Problem.from_energy(lambda x, _: x @ x, jn.Euclidean(2)).subject_to(
    jn.Constraint(lambda x, a: a @ jnp.array([x[0] * x[1], x[0] ** 3, -x @ x]), lower=1)
)


@both
@pytest.mark.parametrize("start", [0, 1e-9, 1e-2])
def test_a_constraint_without_a_slope_at_the_start_is_not_infeasible(method, start):
    start, (hyperbola, cubic, empty) = start * np.array([1, -0.6]), np.eye(3)
    assert_allclose(abs(method(SHAPES, start, hyperbola).value), 1)
    assert_allclose(method(SHAPES, start, cubic).value, [1, 0], atol=1e-14)
    assert method(SHAPES, start, empty, throw=False).status is jn.Status.INFEASIBLE


@pytest.mark.slow
def test_each_member_of_a_batch_gets_its_own_second_start():
    batch = jax.vmap(lambda a: jn.minimize(SHAPES, np.full(2, 1e-9), a, throw=False))(np.eye(3))
    assert_allclose(abs(batch.value[:2]), [[1, 1], [1, 0]], atol=1e-14)
    assert list(batch.status) == [0, 0, jn.Status.INFEASIBLE]


def test_any_failure_names_the_constraint_that_is_violated():
    t = np.linspace(0, 1, 21)
    start = 15 * np.column_stack([t, -0.3 * np.sin(np.pi * t)])
    solution = jn.minimize(rigid_chain(), start, max_steps=2, throw=False)
    assert (solution.status, solution.steps) == (jn.Status.TOO_MANY_STEPS, 2)
    entry = int(re.search(r"constraint 0 is violated at entry (\d+)", solution.message)[1])
    assert abs(np.linalg.norm(solution.value[entry + 1] - solution.value[entry]) - 1) > 0.01


def test_check_and_solve_name_a_bound_that_a_fixed_node_breaks():
    problem, t = string()[0].subject_to(jn.Bounds(lower=0.5)), string()[1]
    with pytest.raises(jn.SolveError, match="Bounds fail at node 0"):
        jn.solve(problem, t, 1.0)
    assert jn.check(problem, t, 1.0).failures == ["constraint"]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jn.Bounds(1, 0), "above its upper"),
        (lambda: jn.Bounds([0, np.nan]), "NaN at entry 1"),
        (lambda: jn.Bounds(np.zeros(3)), r"shape \(3,\)"),
        (lambda: jn.Constraint(lambda x, _: x, lower=np.zeros(3)), r"shape \(3,\)"),
        (lambda: jn.Constraint(lambda x, _: x[0] > 0), "real numbers"),
        (lambda: jn.Constraint(lambda x, *_: x[0], [5]), "nodes"),
    ],
)
def test_bad_constraints_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        jn.solve(BOWL.subject_to(make()), np.ones(2))


@both
def test_the_papers_obstacle_without_a_penalty(method):
    """Two tangents and an arc have the length 1.68762, and the polygon is 9.4e-6 shorter."""
    solution, rho = method(*obstacle.build_exact(200), 0.1), np.arccos(0.9)
    exact = 2 * np.arccos(0.5**0.5 / 0.9) + np.sin(rho) * (np.pi - 0.2 - 2 * np.arccos(np.tan(rho)))
    length = np.linalg.norm(np.diff(solution.value, axis=0), axis=1).sum()
    assert_allclose(exact - length, 9.4e-6, atol=1e-7)
    assert solution.value[:, 2].max() <= 0.9 + 1e-15
    assert (solution.multipliers[0] < 0).sum() == 44


@pytest.mark.slow
def test_hertzs_contact():
    problem, space = hertz.build(96)
    solution = hertz.press(problem, space)
    (x, pressure), load = hertz.pressures(space, solution), 2 * solution.multipliers[0].sum()
    assert_allclose(jn.reactions(problem, solution.value)[:, 1].sum(), -load / 2)
    assert_allclose([hertz.half_width(x, pressure), pressure[0]], hertz.hertz(load), rtol=2e-3)


@pytest.mark.slow
def test_a_drop_is_a_spherical_cap():
    rays, triangles = drop.hemisphere(5)
    problem = drop.build(rays, triangles)
    for degrees, error in [(40, 3e-4), (120, 3e-3)]:
        solution = jn.minimize(problem, np.ones(len(rays)), (np.radians(degrees), 0.0))
        (radius, centre), points = drop.cap(np.radians(degrees)), solution.value[:, None] * rays
        assert_allclose(
            np.linalg.norm(points - np.array([[0, 0, centre]]), axis=1), radius, rtol=error
        )
        assert_allclose(solution.multipliers[0], 2 / radius, rtol=4e-4)
