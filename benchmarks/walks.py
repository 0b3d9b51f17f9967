"""Walk samplers against textbook C and the first release: `python -m benchmarks.walks`. It needs `cc` and `git`.

Efficiency is 1 / (relative error² × CPU seconds), on one worker through HTTP, with pilots and the start of chains
counted. Name parts to run only those: `textbook`, `release` and `long`.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Json, Service, print_table, released_service, warm_service

SECONDS, ROUNDS = 3, 2
EXTENSION = "mean_squared_extension"
# Our method, the steps, the estimate, the textbook method, its walks or tours in a round, and the target ratio.
CONTESTS = [
    ("rosenbluth", 50, "log_z", "rosenbluth", 3_000_000, 3),
    ("perm", 1000, "log_z", "perm", 200_000, 12),
    # These two show what pivots add to tours, which is why `auto` runs both.
    ("perm", 1000, EXTENSION, "perm", 200_000, None),
    ("auto", 1000, EXTENSION, "perm", 200_000, 10),
]
PIVOTS = {"kind": "saw", "steps": 32_767, "method": "pivot", "stop": {"seconds": 30}, "seed": 1}
FIRST_JOB = {"kind": "saw", "steps": 20, "stop": {"rel_error": 0.0002}, "seed": 1}
LONG_WALKS = [
    {"kind": "saw", "steps": 1_000_000, "stop": {"rel_error": 0.01}, "seed": 1},
    {"kind": "saw", "lattice": "cubic", "steps": 9471, "stop": {"on": "log_z", "seconds": 15}, "seed": 1},
]


def relative_error(result: Json, name: str) -> float:
    estimate = result["estimates"][name]
    return estimate["std_error"] / (1 if name == "log_z" else estimate["value"])


def contests(service: Service, textbook: Path) -> Iterator[list[object]]:
    for method, steps, name, rival, tours, target in CONTESTS:
        ours = theirs = 0.0
        # The two take turns, so that a change in the machine's speed falls on both.
        for seed in range(ROUNDS):
            job = {"kind": "saw", "steps": steps, "method": method, "stop": {"seconds": SECONDS}, "seed": seed}
            result = service.measure(job)
            ours += relative_error(result, name) ** 2 * result["cpu_seconds"] / ROUNDS
            run = json.loads(subprocess.check_output([textbook, rival, str(steps), str(tours)]))
            error = run["log_z_error" if name == "log_z" else "extension_rel_error"]
            theirs += error**2 * run["cpu_seconds"] / ROUNDS
        yield [f"`{method}`, {steps:,} steps", f"`{name}`", 1 / ours, 1 / theirs, theirs / ours, target]


def textbook() -> None:
    warm_with = [{"kind": "saw", "steps": steps, "method": method} for method, steps, *_ in CONTESTS]
    with tempfile.TemporaryDirectory() as directory, warm_service(1, warm_with) as service:
        program, source = Path(directory, "walks"), Path(__file__).with_suffix(".c")
        subprocess.run(["cc", "-O3", "-march=native", source, "-lm", "-o", program], check=True)
        print_table(["Job", "Estimate", "Reweigh", "Textbook C", "Ratio", "Target"], contests(service, program))


def release() -> None:
    """Errors from 32 chains are good to 13%, so the ratio for pivots is good to about 35%."""
    figures = []
    for start in (lambda: warm_service(warm_with=[]), released_service):
        with start() as service:
            for job in (PIVOTS, FIRST_JOB):
                service.run({**job, "stop": {"samples": 1, "seconds": 600}})  # Waits out any compilation.
            first, pivots = service.measure(FIRST_JOB), service.measure(PIVOTS)
        figures.append((1 / relative_error(pivots, EXTENSION) ** 2 / pivots["cpu_seconds"], first["cpu_seconds"]))
    (efficiency, seconds), (old_efficiency, old_seconds) = figures
    rows = [
        ["`pivot`, 32,767 steps: efficiency", efficiency, old_efficiency, efficiency / old_efficiency, 2],
        ["The README's first job: CPU seconds", seconds, old_seconds, old_seconds / seconds, 2],
    ]
    print_table(["Job", "Now", "First release", "Gain", "Target"], rows)


def long() -> None:
    rows = []
    with warm_service(2, [{**job, "steps": 400, "method": "pivot"} for job in LONG_WALKS[:1]]) as service:
        service.run({**LONG_WALKS[1], "stop": {"on": "log_z", "samples": 1, "seconds": 600}})
        for job in LONG_WALKS:
            result, name = service.run(job)["result"], job["stop"].get("on", EXTENSION)
            error = relative_error(result, name)
            rows.append([job["steps"], f"`{result['method']}`", f"`{name}`", error, result["elapsed_seconds"]])
    print_table(["Steps", "Method", "Estimate", "Relative error", "Seconds on two workers"], rows)


if __name__ == "__main__":
    for part in (textbook, release, long):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
            print()
