"""Run by test_devices, in processes that see several CPU devices."""

import math
import re
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

jax.config.update("jax_enable_x64", True)
if sys.argv[1] == "distributed":
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)

from test_multigrid import harmonic  # noqa: E402

import jaxnewton as jn  # noqa: E402
from jaxnewton.system import prepare  # noqa: E402
from problems import geodesic  # noqa: E402

mesh = Mesh(np.array(jax.devices()), "sweep")
split = NamedSharding(mesh, P("sweep"))


def sweep(styles):
    problem, start = geodesic.build(10)

    def solve(strength):
        return jn.solve(problem, start, strength, throw=False).value

    strengths = np.linspace(0, 3, 8)
    expected = np.stack([solve(strength) for strength in strengths])
    per_device = jax.shard_map(
        jax.vmap(solve), mesh=mesh, in_specs=P("sweep"), out_specs=P("sweep"), check_vma=False
    )
    spread = jax.make_array_from_callback((8,), split, lambda index: strengths[index])
    for style in styles:
        values = jax.jit(per_device if style == "shard_map" else jax.vmap(solve))(spread)
        for shard in values.addressable_shards:
            assert shard.data.shape == (2, 12, 3), style
            assert_allclose(shard.data, expected[shard.index], atol=1e-13)


def one_problem():
    """A mesh with shuffled nodes and of uneven degree, so that every table has further rows."""
    problem, start = harmonic("unstructured", 31)
    spread = jax.device_put(start, split)
    solve = jax.jit(lambda x: jn.solve(problem, x, linear_solver=jn.Krylov(), throw=False))
    program = solve.lower(spread).compile()
    solution, expected = program(spread), jn.solve(problem, start)
    assert [shard.data.shape for shard in solution.value.addressable_shards] == [(256, 3)] * 4
    assert solution.steps == expected.steps
    assert_allclose(solution.value, expected.value, atol=1e-13)

    # The program is that of one device. Of what it gathers, nothing is as large as the matrix,
    # and neither the matrix nor that of all elements appears in it whole.
    plan, text = prepare(problem, start, None, jn.Krylov()).system.plan, program.as_text()
    slots = plan.assembler.empty.sparsity[0, 0].columns.size
    results = re.findall(r"= f64\[([\d,]+)\]\S* ([\w-]+)\(", text)
    sizes = [(math.prod(map(int, shape.split(","))), kind) for shape, kind in results]
    assert {size for size, _ in sizes} & {slots, 4 * slots, 36 * 2 * 31**2} == {slots}
    assert max(size for size, kind in sizes if kind.startswith("all-")) < 4 * slots * 0.6


assert jax.device_count() == 4
if sys.argv[1] == "krylov":
    one_problem()
else:
    sweep(["shard_map"] if sys.argv[1] == "distributed" else ["shard_map", "automatic"])
print("agrees")
