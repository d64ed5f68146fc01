"""What the engine computes on: the arrays, the transforms, the pair loop, and the sizes and rates that suit them."""

from acecli.backend.backend import Backend, default_backend

__all__ = ["Backend", "default_backend"]
