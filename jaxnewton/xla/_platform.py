"""Where the program that is being traced will run."""

import jax


def platform() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


def on_one_cpu() -> bool:
    """Whether every array lies whole in the host's memory."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1
