"""A function of small arrays, written out as operations on their entries."""

import logging
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from ._interpreter import Interpreter
from ._scalars import Program, Unsupported

logger = logging.getLogger("jaxnewton")


class Kernel:
    """`function`, traced for `arguments` of the given shapes.

    `program` is None if it holds an unknown primitive or more than `limit` operations. A kernel
    must not be differentiated: custom derivative rules are lost in it.
    """

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...], limit: int):
        self.jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self._outputs, self._output_tree = jax.tree.flatten(shapes)
        self.program: Program | None = None
        name = function.__name__
        try:
            # Much of what is recorded turns out not to be needed.
            program = self._write_out(Interpreter(3 * limit))
            if len(program.operations) > limit:
                raise Unsupported("too many operations")
        except Unsupported as reason:
            logger.info("%s falls back to vmap: %s", name, reason)
        else:
            self.program = program
            logger.info("%s is entry-wise: %d operations", name, len(program.operations))

    def _write_out(self, interpreter: Interpreter) -> Program:
        avals = [*self.jaxpr.in_avals, *map(jax.typeof, self.jaxpr.consts)]
        arrays = [None] * len(self.jaxpr.in_avals) + list(self.jaxpr.consts)
        self._sources: list[tuple[int, tuple[int, ...]]] = []
        inputs, values = [], []
        for position, (aval, array) in enumerate(zip(avals, arrays, strict=True)):
            if not interpreter.admits(aval):
                value = None  # harmless unless it is used
            elif array is None or isinstance(array, jax.core.Tracer):
                entries = [interpreter.recorder.input(aval.dtype) for _ in range(aval.size)]
                inputs += entries
                self._sources += [(position, index) for index in np.ndindex(aval.shape)]
                value = np.array(entries, object).reshape(aval.shape)
            else:
                value = interpreter.constant(array, aval)
            values.append(value)
        split = len(self.jaxpr.in_avals)
        outputs = interpreter.evaluate(self.jaxpr, *values[:split], constants=values[split:])
        return Program(inputs, [entry for array in outputs for entry in array.flat])

    def __call__(self, *arguments: Any, rows: tuple[int, ...] = ()) -> Any:
        """Evaluate once, or side by side for arguments with the leading axes `rows`."""
        leaves = jax.tree.leaves(arguments)
        if self.program is None:
            evaluate = jaxpr_as_fun(self.jaxpr)
            results = jax.vmap(evaluate)(*leaves) if rows else evaluate(*leaves)
            return jax.tree.unflatten(self._output_tree, results)
        arrays = [*leaves, *self.jaxpr.consts]

        def read(number: int) -> jax.Array:
            position, index = self._sources[number]
            entry = _entry(arrays[position], index)
            return entry if position < len(leaves) else jax.lax.broadcast(entry, rows)

        entries = iter(self.program.run(read, rows))
        results = []
        for output in self._outputs:
            own = [next(entries) for _ in range(output.size)]
            stacked = jnp.stack(own).T if own else jnp.zeros((*rows, 0), output.dtype)
            results.append(stacked.reshape(rows + output.shape))
        return jax.tree.unflatten(self._output_tree, results)


def _entry(array: jax.Array, index: tuple[int, ...]) -> jax.Array:
    """`array[..., *index]`, without the cost of tracing NumPy's indexing."""
    if not index:
        return array
    rows = array.shape[: -len(index)]
    starts, stops = (0,) * len(rows) + index, rows + tuple(i + 1 for i in index)
    return jax.lax.reshape(jax.lax.slice(array, starts, stops), rows)
