"""A Markov process run to a stopping time τ, as a model for the SMC loop.

E[h] = E_q[h Π_(t ≤ τ) p(x_t | x_(t−1)) / q(x_t | x_(t−1))] (Siegmund 1976). Paths that have ended leave the arrays.
"""

from dataclasses import dataclass, replace

import numpy as np

from workers.arrays import Floats, Ints
from workers.language import Evaluator, Expression
from workers.targets.markov import Chain, Inputs, State, take
from workers.targets.space import Points


@dataclass(frozen=True)
class Paths:
    running: Ints
    """Which paths go on. `state` and `log_ratios` hold only these."""
    state: State
    log_ratios: Floats
    values: Floats
    """This and the rest hold every path, and are filled in as it ends."""
    final_log_ratios: Floats
    lengths: Floats
    cut_short: Floats
    """1 for a path that reached the last step without meeting `until`."""


class StoppedProcess:
    """Run it at threshold 0. Paths keep their own likelihood ratios and hand them to the loop when the last one
    ends, so that a step costs nothing for the paths that are over."""

    def __init__(self, chain: Chain, steps: int, until: Expression | None, value: Expression) -> None:
        self.chain, self.steps = chain, steps
        self.until = until and Evaluator([until])
        self.value = Evaluator([value])
        self.remembered = chain.remembered(expression.node for expression in (until, value) if expression)
        self.cost = chain.guided.cost + (self.until.cost + 4 if self.until else 0) + 2
        """Rough nanoseconds for one path and step."""

    def start(self, size: int, rng: np.random.Generator) -> tuple[Paths, Floats]:
        points = self.chain.first.draw(rng, size, {"t": 0.0})
        running = np.flatnonzero(points.log_weight > -np.inf)
        ended = np.zeros(size), np.full(size, -np.inf), np.zeros(size), np.zeros(size)
        state = take(points.values, self.remembered, running)
        return Paths(running, state, points.log_weight[running], *ended), np.zeros(size)

    def finished(self, particles: Paths, step: int) -> bool:
        return not len(particles.running)

    def select(self, particles: Paths, ancestors: Ints) -> Paths:
        raise TypeError("paths that end at different times are never resampled")

    def advance(self, particles: Paths, step: int, rng: np.random.Generator) -> tuple[Paths, Floats | None]:
        inputs = self.chain.inputs(particles.state, step)
        paths = self.settle(particles, self.chain.space(step).draw(rng, len(particles.running), inputs), inputs, step)
        return paths, None if len(paths.running) else paths.final_log_ratios

    def settle(self, paths: Paths, points: Points, inputs: Inputs, step: int) -> Paths:
        """Take the step to `points`, and retire the paths that end there or have lost all weight."""
        values, log_ratios = inputs | points.values, paths.log_ratios + points.log_weight
        state = {name: points.values.get(name, old) for name, old in paths.state.items()}
        over = log_ratios == -np.inf
        if self.until:
            over |= self.until(values, log_ratios)[0] != 0
        if step == self.steps:
            paths.cut_short[paths.running] = ~over if self.until else 0
            over[:] = True
        if not over.any():
            return replace(paths, state=state, log_ratios=log_ratios)
        ending, going = np.flatnonzero(over), np.flatnonzero(~over)
        last = {name: x.take(ending, axis=-1) if isinstance(x, np.ndarray) else x for name, x in values.items()}
        places = paths.running[ending]
        paths.final_log_ratios[places], paths.lengths[places] = log_ratios[ending], step
        paths.values[places] = self.value(last, log_ratios[ending])[0]
        return replace(
            paths, running=paths.running[going], state=take(state, state, going), log_ratios=log_ratios[going]
        )
