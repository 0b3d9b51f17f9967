"""The old name of `passes.wide`."""

from workers.language.passes.wide import widen

__all__ = ["widen"]
