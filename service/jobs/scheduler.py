"""Share an engine's workers fairly: first among owners, and then among each owner's jobs.

Each has a virtual time, which grows by the time that its chunks take, and a free worker goes to the one that is
furthest behind. A job that has just arrived starts a little behind the clock, so a short one runs at once to its end.
The clock moves on even then, so a stream of short jobs cannot starve a long one.
"""

import copy
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from service import offload
from service.jobs.run import Pending, Run
from workers.engines.base import OVERDUE_SECONDS, Engine, Outcome

HEAD_START_SECONDS = 0.25
# A job's share of its owner's workers, for each priority from high to low.
WEIGHTS = (4.0, 1.0, 0.25)
# Until a job has run this long, any chunk may well be its last.
YOUNG_SECONDS = 0.25
# Blocks of chunks grow with the number of workers, so that one comes back this often, or up to twice as often. The
# service then has the time to fold it, and a new job still finds a worker at once.
RETURN_SECONDS = 0.04
LONGEST_BLOCK_SECONDS = 20.0


@dataclass(eq=False)
class _Account:
    """The service that a job has had."""

    run: Run
    weight: float
    virtual_time: float
    prepared: object = None
    """The latest phase whose cost has been, or is being, worked out."""
    preparing: bool = False

    @property
    def in_flight(self) -> float:
        """Chunks still on workers are charged at a guess, or one job would take every worker that is free."""
        return self.run.running * max(self.run.chunk_seconds, 0.01)


@dataclass(eq=False)
class _Owner:
    """The service that an owner has had, and the clock by which its jobs share it."""

    virtual_time: float
    clock: float = 0.0
    accounts: list[_Account] = field(default_factory=list)


class Scheduler:
    """Decides whose chunk each free worker gets."""

    def __init__(self, engine: Engine, max_chunk_seconds: float, max_away_seconds: float) -> None:
        self.engine, self._max_away_seconds = engine, max_away_seconds
        self._longest_block = min(LONGEST_BLOCK_SECONDS, max_chunk_seconds / 10)
        self._owners: dict[str, _Owner] = {}
        self._clock = 0.0

    def add(self, run: Run, owner: str, priority: int, head_start: bool) -> None:
        group = self._owners.setdefault(owner, _Owner(self._clock))
        group.virtual_time = max(group.virtual_time, self._clock - HEAD_START_SECONDS)
        group.accounts.append(_Account(run, WEIGHTS[priority], group.clock - HEAD_START_SECONDS * head_start))
        self.engine.admit(run.recipe)
        self._prepare(group.accounts[-1])
        self.dispatch()

    def remove(self, run: Run, owner: str) -> None:
        accounts = self._owners[owner].accounts if owner in self._owners else []
        for account in accounts:
            if account.run is run:
                accounts.remove(account)
                return self.engine.release(run.recipe)

    def dispatch(self, but: Run | None = None) -> None:
        """Give out chunks until the workers or the chunks run out."""
        while self.engine.has_room(OVERDUE_SECONDS) and self._launch_one(but):
            pass

    def _launch_one(self, but: Run | None) -> bool:
        lending, workers = not self.engine.has_room(), self.engine.size
        for owner, account in self._in_order():
            run = account.run
            if run is but and run.served_seconds < YOUNG_SECONDS:
                if owner.virtual_time < self._clock or account.virtual_time < owner.clock:
                    return False  # It has a head start, and keeps the worker in case it needs another chunk.
                continue
            if (
                run.over
                or account.preparing
                or self._must_wait(run)
                or (lending and not self.engine.has_room(run.patience))
            ):
                continue
            try:
                if pending := run.next_chunk(2 * workers + 2, min(RETURN_SECONDS * workers, self._longest_block)):
                    if not lending:  # Those further behind had no use for the worker, and earn no credit by that.
                        self._clock = max(self._clock, owner.virtual_time)
                        owner.clock = max(owner.clock, account.virtual_time)
                    done, compiling = partial(self._done, owner, account, pending), partial(run.set_compiling, pending)
                    run.launched(pending, self.engine.submit(run.recipe, pending.chunk, done, compiling))
                    run.check_clock()
                    return True
            except Exception as error:
                run.crashed(error)
        return False

    def _must_wait(self, run: Run) -> bool:
        """Whether a server that the job calls has all the calls that it may have. A chunk makes one at a time."""
        for simulator in run.recipe.simulators:
            if simulator.calls_in_flight:
                others = (account.run for owner in self._owners.values() for account in owner.accounts)
                sharing = (each for each in others if simulator.server in (s.server for s in each.recipe.simulators))
                if sum(each.running for each in sharing) >= simulator.calls_in_flight:
                    return True
        return False

    def _in_order(self) -> list[tuple[_Owner, _Account]]:
        owners = [owner for owner in self._owners.values() if owner.accounts]
        owners.sort(key=lambda owner: owner.virtual_time + sum(account.in_flight for account in owner.accounts))
        return [
            (owner, account)
            for owner in owners
            for account in sorted(owner.accounts, key=lambda each: each.virtual_time + each.in_flight / each.weight)
        ]

    def _done(self, owner: _Owner, account: _Account, pending: Pending, outcome: Outcome) -> None:
        run = account.run
        run.receive(pending, outcome, self._max_away_seconds)
        seconds = run.chunk_seconds
        owner.virtual_time = max(owner.virtual_time, self._clock - HEAD_START_SECONDS) + seconds
        account.virtual_time = max(account.virtual_time, owner.clock - HEAD_START_SECONDS) + seconds / account.weight
        # At half the pace of a fair share, so that a job which is being served uses up its head start.
        owner.clock += seconds / (2 * sum(each.weight for each in owner.accounts))
        self.dispatch(but=run)  # The worker need not wait for the fold.
        try:
            run.advance()
        except Exception as error:
            run.crashed(error)
        self._prepare(account)

    def _prepare(self, account: _Account) -> None:
        """Plan a large job's new phase on a thread first. Its cost models take a while, but keep their answers."""
        run, phase = account.run, account.run.fold.state.phase
        if run.over or phase is account.prepared or len(run.recipe.document) <= offload.SMALL_BYTES:
            return
        account.prepared, account.preparing, fold = phase, True, copy.copy(run.fold)

        def plan() -> None:
            with suppress(Exception):  # The plan that counts will meet it again.
                fold.plan()

        def go_on(_: object) -> None:
            account.preparing = False
            self.dispatch()

        offload.for_running_job(plan).add_done_callback(go_on)
