"""The pivot algorithm: independent Markov chains of whole walks, for the size of long ones.

Each chain starts from a walk of its own, is burnt in, and then averages an observable over its moves. The estimate
is the mean over chains and its error comes from their scatter, which allows for autocorrelation of any range. A
phase is one round, with a chunk for each chain.
"""

import math
import zlib
from collections.abc import Mapping

import numpy as np

from workers.arrays import Floats
from workers.compiled import kernel_seed
from workers.core import cost
from workers.core.phase import SAMPLING, Phase
from workers.core.records import Record
from workers.methods.walks import observables
from workers.methods.walks.first_walk import assembly_moves, first_walk
from workers.methods.walks.kernels.pivot_moves import (
    ACCEPTED,
    FIRST_BIN,
    SQUARED_EXTENSION,
    build,
    run_chain,
    trace,
)
from workers.methods.walks.kernels.tree import Tree, new_tree
from workers.methods.walks.settings import PIVOT
from workers.methods.walks.tally import distance_table, kept_walks, walk_draws
from workers.report import Report
from workers.stats.draws import Draws, draws_requested
from workers.stats.estimates import named_estimates
from workers.stats.facts import Averaged, Bounded
from workers.stats.mean import Mean
from workers.stats.replicate_table import Table
from workers.stats.tally import merge_optional
from workers.targets.walks import Walks

CHAINS = PIVOT.chains


class Chain(Record):
    """Where one chain stands, and the totals of what it has measured."""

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
    """Round `number` of the chains, which go on from the `earlier` one."""

    number: int = 0
    earlier: Round = Round((), None)

    def length(self, model: Walks) -> int:
        return CHAINS

    def size(self, model: Walks, position: int, room: int | None) -> int:
        # A round of a long walk must outlast the rebuilding of its tree.
        full = max(cost.affordable(move_cost(model), cost.round_chunks(self.number)), model.steps / 2)
        first = max(PIVOT.first_round_moves, model.steps / 20)
        size = int(min(full, first * PIVOT.round_growth ** min(self.number, 60)))
        return size if room is None else min(size, math.ceil(room / (CHAINS - position)))

    def stage(self, model: Walks) -> str:
        return SAMPLING if self.number else "burning in its chains"

    def cost_to_estimate(self, model: Walks) -> float:
        return (PIVOT.burn_in(model) + assembly_moves(model) + self.size(model, 0, None)) * move_cost(model)

    def run(self, model: Walks, position: int, size: int, rng: np.random.Generator) -> Round:
        if self.number:
            chain = self.earlier.chains[position]
            tree = new_tree(model, np.frombuffer(zlib.decompress(chain.turns), np.uint8).copy())
            build(tree)
        else:
            tree, contacts = first_walk(model, rng)
            chain = Chain(b"", contacts, 0, np.zeros(FIRST_BIN + observables.bin_count(model)))
        totals = chain.totals.copy()
        contacts = run_chain(
            tree, model.beta, chain.contacts, size, totals, observables.bin_width(model), kernel_seed(rng)
        )
        draws = None
        if self.number * CHAINS + position < kept_walks(model) and (draws_requested() or not self.number):
            draws = tree_draw(model, tree)
        return Round((Chain(zlib.compress(tree.turns.tobytes(), 1), contacts, chain.moves + size, totals),), draws)

    def successor(self, model: Walks, tally: Round, folded: int) -> "Pivot | None":
        if folded < CHAINS:
            return None
        return Pivot(self.number + 1, Round(tally.chains, merge_optional(self.earlier.draws, tally.draws)))

    def report(self, model: Walks, tally: Round) -> Report:
        moves, averages = self._averages(tally)
        names = observables.row_names(model)
        mean = Mean.of(observables.tally_rows(model, averages), np.log(moves), keep=CHAINS)
        estimates = named_estimates(names, mean)
        overall = np.average(averages, axis=1, weights=moves)
        error = mean.error[0]
        ess = min(moves.sum(), (overall[SQUARED_EXTENSION] - overall[0] ** 2) / error**2) if error else moves.sum()
        report = Report(
            "pivot",
            estimates,
            ess=ess,
            degrees=mean.ess[0] - 1,
            facts=(Averaged(names, mean, len(moves)), Bounded(names)),
            advice="Let the job run longer.",
            diagnostics={
                "survival_rate": None,
                "chains": len(moves),
                "acceptance_rate": overall[ACCEPTED],
                "autocorrelation_time": moves.sum() / (2 * ess),
            },
        )
        return observables.with_exact_values(model, observables.with_heat_capacity(model, report, mean))

    def tables(self, model: Walks, tally: Round) -> Mapping[str, Table | None]:
        moves, averages = self._averages(tally)
        return {"extension": distance_table(model, Mean.of(averages[FIRST_BIN:], np.log(moves)))}

    def draws(self, model: Walks, tally: Round) -> Draws | None:
        return merge_optional(self.earlier.draws, tally.draws)

    def _averages(self, tally: Round) -> tuple[Floats, Floats]:
        """Each chain's moves, and its totals for each move: shape (totals, chains)."""
        chains = tally.chains + self.earlier.chains[len(tally.chains) :]
        moves = np.array([float(chain.moves) for chain in chains])
        return moves, np.array([chain.totals for chain in chains]).T / moves


def tree_draw(walks: Walks, tree: Tree) -> Draws | None:
    points = np.empty((walks.steps + 1, 3), np.int64)
    trace(tree, points)
    return walk_draws(points[None] @ walks.lattice.basis.T, np.zeros(1))


def move_cost(walks: Walks) -> float:
    """Nanoseconds for one attempted move, which visits about log²(steps) nodes; twice as many to count contacts."""
    nodes = 40 + walks.lattice.dimensions * math.log2(walks.steps) ** 2
    return cost.TREE_NODE * nodes * (1 + walks.counts_contacts)
