"""A job's fold as it is stored, and taking a stored job up again."""

import logging
from dataclasses import dataclass, replace

from service import offload
from service.jobs.history import History
from service.jobs.intake import Intake
from service.storage import jobs
from service.storage.rows import EVERYONE, Checkpoint, JobRow
from service.storage.store import Connection, StoreDamaged
from workers.core.fold import Fold, State
from workers.core.phase import Problem
from workers.core.records import decode, encode
from workers.engines.version import sampler_version
from workers.stats.stop import Stop

log = logging.getLogger(__name__)

# A checkpoint counts this many more results than it has seen. After a crash, no new result then takes the number of
# one that was shown and lost.
SEQUENCE_RESERVE = 1000


@dataclass(frozen=True)
class Stored:
    """All that the store has of a job."""

    job: JobRow
    spec: bytes
    source: bytes
    past: Checkpoint


@dataclass(frozen=True)
class Restored(Stored):
    """A job that is ready to go on."""

    fold: Fold
    history: History


def pack(state: State) -> bytes:
    """The latest report is usually of the present tally, which may be large and is then stored once."""
    current = state.reported is not None and state.reported[0] is state.phase and state.reported[1] is state.tally
    return encode([replace(state, reported=None) if current else state, current])


def unpack(stored: bytes) -> State:
    state, current = decode(stored)
    return replace(state, reported=(state.phase, state.tally, state.samples)) if current else state


def read(db: Connection, job_id: str) -> Stored:
    """A checkpoint that cannot be used is left out. That costs only time, since the seed gives the same bits again."""
    job, (spec, source) = jobs.find(db, job_id, EVERYONE), jobs.spec_and_source(db, job_id)
    try:
        past = jobs.checkpoint(db, job_id)
    except StoreDamaged as damage:
        log.warning("job restarts from its seed", extra={"job": job_id, "reason": str(damage)})
        past = Checkpoint(sequence=_last_sequence(job) + SEQUENCE_RESERVE)
    if past.state and past.sampler_version != sampler_version():
        log.info("job restarts from its seed: its checkpoint is from other samplers", extra={"job": job_id})
        past = Checkpoint(sequence=past.sequence)
    return Stored(job, spec, source, past if past.state else Checkpoint(sequence=past.sequence))


async def restore(stored: Stored, intake: Intake) -> Restored:
    """Raises a 422 if the job is no longer valid, as when a limit has been lowered."""
    problem, stop = await intake.rebuild(stored.source), await intake.stop_of(stored.spec)
    if not stored.past.state:
        return afresh(stored, problem, stop)
    return await offload.here(len(stored.past.state), _resume, stored, problem, stop)


def afresh(stored: Stored, problem: Problem, stop: Stop) -> Restored:
    past = Checkpoint(sequence=stored.past.sequence)
    return Restored(stored.job, stored.spec, stored.source, past, Fold(problem, stop), History())


def _resume(stored: Stored, problem: Problem, stop: Stop) -> Restored:
    past = stored.past
    try:
        fold, history = Fold(problem, stop, unpack(past.state)), History(past.history)
    except Exception as error:
        log.warning("job restarts from its seed", extra={"job": stored.job.id, "reason": repr(error)})
        return afresh(stored, problem, stop)
    return Restored(stored.job, stored.spec, stored.source, past, fold, history)


def _last_sequence(job: JobRow) -> int:
    try:
        return History(job.result or b"").last_sequence
    except StoreDamaged:
        return 0
