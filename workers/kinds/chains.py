"""The fields that describe a Markov chain."""

from workers.kinds.mathematics import Formulas, Mathematics, OptionalFormulas
from workers.limits import Limits
from workers.targets.markov import Chain


class ChainFields(Mathematics):
    """The fields that describe a Markov chain."""

    initial: Formulas
    """The state at `t` = 0: a distribution or a plain expression for each name."""
    transition: Formulas
    """Step `t` = 1, 2, …, in which `prev(x)` is the old value and a bare name the new one. A name that is left out
    keeps its value."""
    proposal: OptionalFormulas = None
    """Distributions to draw from in place of those in `transition`; the weights make up for the change."""

    def chain(self, limits: Limits) -> Chain:
        return Chain(self.scope(limits), self.initial, self.transition, self.proposal)
