"""What the engine computes on: the arrays, the transforms, the pair loop, and the sizes and rates that suit them."""

from acecli.backend.backend import Backend, default_backend
from acecli.backend.device import Device

__all__ = ["Backend", "Device", "default_backend"]
