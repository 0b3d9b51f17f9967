"""The pivot algorithm: independent Markov chains of whole walks, for the size of long ones.

Each chain starts from a walk of its own, is burnt in, and then averages an observable over its moves. The estimate
is the mean over chains and its error comes from their scatter, which allows for autocorrelation of any range. A
phase is one round, with a chunk for each chain.
"""

import math
import zlib

import numpy as np

from workers.arrays import Floats
from workers.compiled import kernel_seed
from workers.core.phase import FULL_CHUNK_NANOSECONDS, Phase
from workers.core.records import Record
from workers.methods.walks.pivot_moves import ACCEPTED, SQUARED_EXTENSION, assemble, build, run_chain, trace
from workers.methods.walks.tally import settle_ties, walk_draws
from workers.methods.walks.tree import Tree, leaf_rows, new_tree
from workers.report import Report
from workers.stats.diagnostics import judge
from workers.stats.draws import Draws
from workers.stats.estimates import named_estimates
from workers.stats.mean import Mean
from workers.stats.stop import DEGREES_TO_STOP
from workers.stats.tally import merge_optional
from workers.targets.lattices import CONTACTS, Walks

CHAINS = DEGREES_TO_STOP + 2
FIRST_ROUND_MOVES = 2000
DRAWN_SITES = 10_000
ASSEMBLY_EFFORT = 8.0


class Chain(Record):
    turns: bytes
    """The walk, compressed."""
    contacts: int
    moves: int
    totals: Floats


class Round(Record):
    """The chains that have had their turn in this round."""

    chains: tuple[Chain, ...]
    draws: Draws | None

    def merge(self, other: "Round") -> "Round":
        return Round(self.chains + other.chains, merge_optional(self.draws, other.draws))


class Pivot(Phase[Walks, Round]):
    number: int = 0
    earlier: Round = Round((), None)

    def length(self, model: Walks) -> int:
        return CHAINS

    def size(self, model: Walks, position: int, room: int | None) -> int:
        # A round of a long walk must outlast the rebuilding of its tree.
        full = max(FULL_CHUNK_NANOSECONDS / self.move_nanoseconds(model), model.steps / 2)
        size = int(min(full, max(FIRST_ROUND_MOVES, model.steps / 4) * 1.4 ** min(self.number, 40)))
        return size if room is None else min(size, math.ceil(room / (CHAINS - position)))

    def move_nanoseconds(self, walks: Walks) -> float:
        return (100 + 2.5 * walks.lattice.dimensions * math.log2(walks.steps) ** 2) * (1 + walks.counts_contacts)

    def run(self, model: Walks, position: int, size: int, rng: np.random.Generator) -> Round:
        if self.number:
            chain = self.earlier.chains[position]
            tree = new_tree(model, np.frombuffer(zlib.decompress(chain.turns), np.uint8).copy())
            build(tree)
        else:
            tree, chain = _start(model, rng)
        totals = chain.totals.copy()
        contacts = run_chain(tree, model.beta, chain.contacts, size, totals, kernel_seed(rng))
        draws = None
        if self.number * CHAINS + position < min(CHAINS, max(1, DRAWN_SITES // model.steps)):
            points = np.empty((model.steps + 1, 3), np.int64)
            trace(tree, points)
            draws = walk_draws(points[None] @ model.lattice.basis.T, np.zeros(1))
        return Round((Chain(zlib.compress(tree.turns.tobytes(), 1), contacts, chain.moves + size, totals),), draws)

    def successor(self, model: Walks, tally: Round, folded: int) -> "Pivot | None":
        if folded < CHAINS:
            return None
        return Pivot(self.number + 1, Round(tally.chains, merge_optional(self.earlier.draws, tally.draws)))

    def report(self, model: Walks, tally: Round) -> Report:
        chains = tally.chains + self.earlier.chains[len(tally.chains) :]
        moves = np.array([float(chain.moves) for chain in chains])
        averages = np.array([chain.totals for chain in chains]).T / moves
        mean = Mean.of(averages[model.rows], np.log(moves), keep=CHAINS)
        estimates = named_estimates(model.sampled, mean)
        overall = np.average(averages, axis=1, weights=moves)
        error = mean.error[0]
        ess = min(moves.sum(), (overall[SQUARED_EXTENSION] - overall[0] ** 2) / error**2) if error else moves.sum()
        return Report(
            "pivot",
            settle_ties(model, estimates, mean, len(chains)),
            ess=ess,
            pareto_k=None,
            degrees=mean.ess[0] - 1,
            doubts=judge(model.sampled, mean, "Let the job run longer.").doubts,
            diagnostics={
                "survival_rate": None,
                "chains": len(chains),
                "acceptance_rate": overall[ACCEPTED],
                "autocorrelation_time": moves.sum() / (2 * ess),
            },
        )

    def draws(self, model: Walks, tally: Round) -> Draws | None:
        return merge_optional(self.earlier.draws, tally.draws)


def _start(walks: Walks, rng: np.random.Generator) -> tuple[Tree, Chain]:
    tree = new_tree(walks, rng.integers(len(leaf_rows(walks.lattice)), size=walks.steps + 1, dtype=np.uint8))
    contacts = assemble(tree, walks.beta, ASSEMBLY_EFFORT, kernel_seed(rng))
    contacts = run_chain(tree, walks.beta, contacts, _burn_in(walks), np.zeros(5), kernel_seed(rng))
    return tree, Chain(b"", contacts, 0, np.zeros(5))


def _burn_in(walks: Walks) -> int:
    """The shape of a walk settles in a few hundred moves, but its contacts only once most sites have moved.
    Attraction slows both."""
    if walks.beta > 0:
        return 20_000 + 60 * walks.steps
    return 3000 + walks.steps * (30 if CONTACTS in walks.observables else 5 if walks.beta else 1)
