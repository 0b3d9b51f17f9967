"""The primitive operations of the graph, each declared in one place. `base.Operation` says how."""

from workers.language.operations import (
    arithmetic,
    arrays,
    bessel,
    calls,
    draws,
    elementary,
    elimination,
    equations,
    linear,
    logic,
    loops,
    quantiles,
    reductions,
    sorting,
    special,
    tails,
)
from workers.language.operations.base import TINY, Operation, Trait, has_nan

_ELEMENTWISE = (arithmetic, logic, elementary, special, bessel, tails, quantiles)
_OTHERS = (reductions, arrays, sorting, linear, elimination, draws, calls, loops, equations)
OPERATIONS: dict[str, Operation] = {
    name: operation for family in (*_ELEMENTWISE, *_OTHERS) for name, operation in family.OPERATIONS.items()
}

__all__ = ["OPERATIONS", "TINY", "Operation", "Trait", "has_nan"]
