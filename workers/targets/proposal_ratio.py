"""The weight that a proposal would give to points that were drawn elsewhere."""

import numpy as np

from workers.arrays import Floats
from workers.language import Program, Values
from workers.language.functions import fold
from workers.targets.space import Space


class ProposalRatio:
    def __init__(self, space: Space) -> None:
        graph, ratios = space.scope.graph, []
        for name, proposal in space.proposals.items():
            x = graph.input(name, space.shapes[name])
            ratios.append(fold("sum", space.measures[name].logpdf(x)) - fold("sum", proposal.logpdf(x)))
        self._program = Program(ratios)

    def __call__(self, values: Values, count: int) -> Floats:
        """log(own density / proposal density); +inf where the proposal never goes."""
        # Beyond a point that the proposal cannot reach, the rest of it may well be undefined.
        return np.nansum(self._program(values, count), axis=0)
