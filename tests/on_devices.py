"""Run by test_devices, in processes that see several CPU devices."""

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

import jaxnewton as jn  # noqa: E402
from problems import geodesic, harmonic_map  # noqa: E402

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
    problem, space = harmonic_map.build(7)
    start = space.interpolate(harmonic_map.dented)
    value = jn.solve(problem, jax.device_put(start, split), linear_solver=jn.Krylov()).value
    assert [shard.data.shape for shard in value.addressable_shards] == [(16, 3)] * 4
    assert_allclose(value, jn.solve(problem, start).value, atol=1e-12)


assert jax.device_count() == 4
if sys.argv[1] == "krylov":
    one_problem()
else:
    sweep(["shard_map"] if sys.argv[1] == "distributed" else ["shard_map", "automatic"])
print("agrees")
