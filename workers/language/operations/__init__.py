"""The primitive operations of the graph, each declared in one place. `base.Operation` says how."""

from workers.language.operations import (
    arithmetic,
    arrays,
    draws,
    elementary,
    linear,
    logic,
    loops,
    reductions,
    special,
    tails,
)
from workers.language.operations.base import TINY, Operation, Trait, has_nan

OPERATIONS: dict[str, Operation] = {
    name: operation
    for family in (arithmetic, logic, elementary, special, tails, reductions, arrays, linear, draws, loops)
    for name, operation in family.OPERATIONS.items()
}

__all__ = ["OPERATIONS", "TINY", "Operation", "Trait", "has_nan"]
