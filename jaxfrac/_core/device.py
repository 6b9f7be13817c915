"""The kind of device that sizes are tuned for. Any choice gives the same answer, to rounding."""

import jax


def on_accelerator() -> bool:
    """Whether new arrays go to a GPU or a TPU, which is all that is known while tracing."""
    device = jax.default_device.value
    return (getattr(device, "platform", device) or jax.default_backend()) != "cpu"
