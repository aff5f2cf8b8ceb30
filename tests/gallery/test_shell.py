"""The gallery's shell, against published values and exact solutions."""

import jax
import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose

import jaxnewton as jn
from problems import shell
from problems.shell_model import (
    CLAMPED,
    PINNED,
    AreaForce,
    Force,
    LineForce,
    Material,
    Moment,
    Pressure,
    Support,
    build,
    rectangle,
    symmetry,
)

KINDS = [skfem.MeshQuad, pytest.param(skfem.MeshTri, marks=pytest.mark.slow)]


@pytest.fixture(autouse=True)
def _optimised(_compile_as_marked):
    """These runs take longer than their compilation."""
    jax.config.update("jax_disable_most_optimizations", False)


def cylinder(radius):
    return lambda p: (radius * np.sin(p[0]), p[1], radius * np.cos(p[0]))


@pytest.mark.parametrize("kind", KINDS)
def test_the_cantilever_from_its_whole_load(kind):
    strip = shell.cantilever(16, kind)
    x = jn.solve(strip.problem, strip.rest, 1.0, max_steps=25).value
    assert_allclose(strip.displacement(x, [10, 0.5, 0])[::2], [-3.286, 6.698], rtol=3e-3)

    # The moment is the force times its arm, and the clamp takes the force.
    space = strip.spaces["u"]
    along = (space.points + x["u"])[:, 0]
    arms = along.max() - along[space.cells].mean(axis=1)
    assert_allclose(abs(strip.resultants(x)[1][:, 0, 0]), 4 * arms, atol=0.1)
    assert_allclose(jn.reactions(strip.problem, x, 1.0)["u"].sum(axis=0), [0, 0, -4], atol=1e-8)


@pytest.mark.slow
def test_the_hemisphere_in_twenty_increments_and_in_one():
    dome = shell.hemisphere()
    x, steps = dome.rest, 0
    for load in range(20, 401, 20):
        solution = jn.solve(dome.problem, x, float(load))
        x, steps = solution.value, steps + solution.steps
        if load in shell.PINCHES:
            assert_allclose(shell.pinch(dome, x), shell.PINCHES[load], rtol=0.01)
    assert steps <= 150
    assert_allclose(
        jn.solve(dome.problem, dome.rest, 400.0, max_steps=25).value["u"], x["u"], atol=1e-9
    )


@pytest.mark.slow
def test_the_slit_annulus():
    ring = shell.slit_annulus(32)
    lifts = jn.solve(ring.problem, ring.rest, 1.0).value["u"][ring.spaces["u"].nodes_on("top"), 2]
    assert_allclose([lifts.min(), lifts.max()], [13.891, 17.528], rtol=0.01)


@pytest.mark.slow
def test_a_moment_rolls_a_strip_into_a_circle():
    mesh, moment = (
        rectangle((0, 12), (0, 1), (16, 1)),
        Moment("right", [0, -50 * np.pi / 3, 0]),
    )
    strip = build(mesh, Material(1.2e6, 0, 0.1), {"left": CLAMPED}, [moment])
    points = strip.spaces["u"].points
    angle, radius = points[:, 0] * np.pi / 6, 6 / np.pi
    circle = np.column_stack([radius * np.sin(angle), points[:, 1], radius * (1 - np.cos(angle))])
    assert_allclose(points + jn.solve(strip.problem, strip.rest, 1.0).value["u"], circle, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [skfem.MeshQuad, skfem.MeshTri])
def test_a_pressure_follows_a_tube_that_swells(kind):
    """In SI units. With the stretch λ, the hoop force E t λ (λ² − 1)/2 balances p λ R."""
    supports = {"left": symmetry("x"), "right": symmetry("z"), "bottom": symmetry("y")}
    mesh = rectangle((0, np.pi / 2), (0, 1e-3), (7, 2), kind)
    tube = build(mesh, Material(2e6, 0, 1e-5), supports, [Pressure(1)], cylinder(2e-3))
    points, stretch = tube.spaces["u"].points, 1.3
    outwards = np.sign(tube.rest["d"][0] @ points[0])
    pressure = 2e6 * 1e-5 * (stretch**2 - 1) / 2 / 2e-3
    x = jn.solve(tube.problem, tube.rest, outwards * pressure).value
    assert_allclose(x["u"], (stretch - 1) * points * [1, 0, 1], atol=2e-6)
    forces = np.trace(tube.resultants(x)[0], axis1=1, axis2=2)
    assert_allclose(forces, pressure * 2e-3, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_thin_plate_on_a_crooked_mesh_does_not_lock(kind):
    """Navier's series for a hinged square under its weight. Cells list their corners either way."""
    square, random = rectangle((0, 1), (0, 1), (12, 12), kind), np.random.default_rng(0)
    p, t = square.p.copy(), square.t.copy()
    is_inner = ((p > 0) & (p < 1)).all(axis=0) & (p != 0.5).any(axis=0)
    p += is_inner[None] * random.uniform(-0.015, 0.015, p.shape)
    t[:, ::3] = t[::-1, ::3]
    material = Material(12 * (1 - 0.3**2) * 1e9, 0.3, np.full(t.shape[1], 1e-3))
    plate = build(kind(p, t), material, {"boundary": PINNED}, [AreaForce([0, 0, 1])])
    x = jn.solve(plate.problem, plate.rest, 1e-5).value
    m, n = np.mgrid[1:40:2, 1:40:2]
    series = 16 / np.pi**6 * np.sum((-1) ** ((m + n) // 2 - 1) / (m * n * (m**2 + n**2) ** 2))
    assert_allclose(plate.displacement(x, [0.5, 0.5, 0])[2], 1e-5 * series, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [skfem.MeshQuad, skfem.MeshTri])
def test_only_rigid_motions_have_no_energy(kind):
    mesh = rectangle((0, 1), (0, 1), (2, 1), kind)
    free = build(mesh, Material(1, 0.3, 0.1), {}, [], cylinder(1))
    matrix = jn.linearize(free.problem, free.rest, 0.0).matrix
    spectrum = np.linalg.eigvalsh(matrix.toarray())
    assert abs(spectrum[:6]).max() < 1e-14 < 1e-6 < spectrum[6]


SQUARE, STEEL = rectangle((0, 1), (0, 1), (2, 2)), Material(2e11, 0.3, 0.01)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"mesh": skfem.MeshTet()}, "triangles or quadrilaterals"),
        ({"material": STEEL._replace(thickness=0)}, "thickness > 0"),
        ({"material": STEEL._replace(thickness=[1, 2, 3])}, "each of the 4 cells"),
        ({"supports": {"left": Support("xw")}}, "axes of a support"),
        ({"supports": {"root": CLAMPED}}, "root"),
        ({"supports": {"left": symmetry("z")}}, "plane of symmetry"),
        ({"loads": [Force([0.1, 0, 0], [0, 0, 1])]}, "no node at"),
        ({"loads": [LineForce("right", [0, 1])]}, "three entries"),
        ({"loads": [Moment("right", [0, 0, 1])]}, "about the director"),
        ({"shape": lambda p: (p[0], p[1], 3 * abs(p[0] - 0.5))}, "folds sharply"),
    ],
)
def test_what_is_refused(change, words):
    usual = {"mesh": SQUARE, "material": STEEL, "supports": {"left": CLAMPED}, "loads": []}
    with pytest.raises(ValueError, match=words):
        build(**usual | change)
