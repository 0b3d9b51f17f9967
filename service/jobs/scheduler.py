"""Share an engine's workers fairly among jobs.

Each job has a virtual time, which grows by the time that its chunks take, and a free worker goes to the job
that is furthest behind. A new job starts a little behind the clock, so a short one runs at once to its end.
The clock moves on even then, so a stream of short jobs cannot starve a long one.
"""

from functools import partial

from service.jobs.run import Pending, Run
from workers.engines.base import OVERDUE_SECONDS, Engine, Outcome

HEAD_START_SECONDS = 0.25


class Scheduler:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._runs: list[Run] = []
        self._clock = 0.0

    def add(self, run: Run) -> None:
        run.virtual_time = self._clock - HEAD_START_SECONDS
        self._runs.append(run)
        self.engine.admit(run.recipe)
        self.dispatch()

    def remove(self, run: Run) -> None:
        if run in self._runs:
            self._runs.remove(run)
            self.engine.release(run.recipe)

    def dispatch(self) -> None:
        """Give out chunks until the workers or the chunks run out."""
        while self._runs and self.engine.has_room(OVERDUE_SECONDS) and self._launch_one():
            pass

    def _launch_one(self) -> bool:
        lending = not self.engine.has_room()
        # Chunks still on workers are charged at a guess, or one job would take every worker that is free.
        self._runs.sort(key=lambda run: run.virtual_time + run.running * max(run.chunk_seconds, 0.01))
        for run in tuple(self._runs):
            if run.over or (lending and not self.engine.has_room(run.patience)):
                continue
            try:
                if pending := run.next_chunk(window=2 * self.engine.size + 2):
                    if not lending:  # Those further behind had no use for the worker, and earn no credit by that.
                        self._clock = max(self._clock, run.virtual_time)
                    done = partial(self._done, run, pending)
                    run.launched(pending, self.engine.submit(run.recipe, pending.chunk, done))
                    run.check_clock()
                    return True
            except Exception as error:
                run.crashed(error)
        return False

    def _done(self, run: Run, pending: Pending, outcome: Outcome) -> None:
        sharing = len(self._runs)
        try:
            run.receive(pending, outcome)
        except Exception as error:
            run.crashed(error)
        run.virtual_time = max(run.virtual_time, self._clock - HEAD_START_SECONDS) + run.chunk_seconds
        # At half the pace of a fair share, so that a job which is being served uses up its head start.
        self._clock += run.chunk_seconds / (2 * sharing)
