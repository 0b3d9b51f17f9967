"""Run chunks in this process, for whichever engine brought them."""

import json
import traceback
from collections import OrderedDict
from collections.abc import Callable

import psutil

from workers.compiling import compiling, working_time
from workers.core.fold import Fold
from workers.core.phase import Problem
from workers.core.records import decode, encode
from workers.engines.base import Outcome, Recipe
from workers.errors import SamplingError
from workers.kinds import parse_job
from workers.language.program import compile_common_functions
from workers.limits import Limits
from workers.simulators.hosting import hosted_cpu_seconds
from workers.simulators.meter import ServerAwayError

MOST_PROBLEMS = 256
ROOMY_BYTES = 400 * 2**20
WARM_UP_CHUNKS = 5


class Runner:
    """Keeps the problems of recent jobs, so that each is sent and built once."""

    def __init__(self) -> None:
        self._problems: OrderedDict[str, tuple[Problem, int]] = OrderedDict()
        self._process = psutil.Process()

    def __contains__(self, key: str) -> bool:
        return key in self._problems

    def forget(self, key: str) -> None:
        self._problems.pop(key, None)

    def run(self, key: str, recipe: Recipe | None, chunk: bytes) -> bytes:
        """The encoded `Outcome` of an encoded chunk. The recipe may be left out if the key is known."""

        def work() -> object:
            if key not in self._problems:
                assert recipe is not None
                with compiling():
                    self._build(recipe)
            self._problems.move_to_end(key)
            return decode(chunk).run(*self._problems[key])

        return _attempt(work)

    def _build(self, recipe: Recipe) -> None:
        memory = self._process.memory_info
        while self._problems and (len(self._problems) >= MOST_PROBLEMS or memory().rss > ROOMY_BYTES):
            self._problems.popitem(last=False)
        spec = parse_job(json.loads(recipe.document))
        assert spec.seed is not None
        limits = Limits(**recipe.limits).offering({each.name: each for each in recipe.simulators})
        self._problems[recipe.key] = spec.problem(limits), spec.seed


def warm_up(document: bytes) -> bytes:
    """Run a job to its first sound estimate, which compiles or loads its kernels. Gives an encoded `Outcome`."""

    def work() -> None:
        if not document:
            return
        spec = parse_job(json.loads(document))
        fold = Fold(spec.problem(Limits()), spec.stop)
        while fold.state.index < WARM_UP_CHUNKS and (chunk := fold.plan()):
            fold.add(chunk, chunk.run(fold.problem, 0))
            if fold.verdict and fold.verdict.maturity > 0 and fold.verdict.reliable:
                break
        compile_common_functions()

    return _attempt(work)


def _cpu_seconds() -> float:
    return working_time() + hosted_cpu_seconds()


def _attempt(work: Callable[[], object]) -> bytes:
    started = _cpu_seconds()
    try:
        return encode(Outcome(work(), _cpu_seconds() - started))
    except SamplingError as error:
        return encode(Outcome(None, _cpu_seconds() - started, "sampling", str(error)))
    except ServerAwayError as error:
        return encode(Outcome(dict(error.known), _cpu_seconds() - started, "away", str(error)))
    except MemoryError:
        detail = (
            "A chunk of the job needs more memory than a worker may use. Make the model or its populations smaller."
        )
        return encode(Outcome(None, _cpu_seconds() - started, "limit", detail))
    except Exception:
        return encode(Outcome(None, _cpu_seconds() - started, "internal", traceback.format_exc()))
