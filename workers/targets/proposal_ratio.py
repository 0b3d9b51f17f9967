"""The weight that a proposal would give to points that were drawn elsewhere."""

from workers.language import Node
from workers.language.functions import fold, where
from workers.targets.space import Space


def log_ratio_to_proposal(space: Space) -> Node:
    """log(own density / proposal density) at the variables' inputs; +inf where the proposal never goes."""
    graph = space.scope.graph
    total = graph.node(0)
    for name, proposal in space.proposals.items():
        x = graph.input(name, space.shapes[name])
        ratio = fold("sum", space.measures[name].logpdf(x)) - fold("sum", proposal.logpdf(x))
        # Beyond a point that the proposal cannot reach, the rest of it may well be undefined.
        total += where(ratio.apply("isnan"), 0, ratio)
    return total
