"""Walk samplers against textbook C: `python -m benchmarks.walks`. It needs a C compiler, `cc`.

Efficiency is 1 / (relative error² × CPU seconds), on one worker through HTTP, with pilots counted.
"""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Json, Service, print_table, warm_service

SECONDS, ROUNDS = 4, 3
EXTENSION = "mean_squared_extension"
# Our method, the steps, the estimate, the textbook method, its walks or tours in a round, and the target ratio.
CONTESTS = [
    ("rosenbluth", 50, "log_z", "rosenbluth", 5_000_000, 1.5),
    ("perm", 1000, "log_z", "perm", 300_000, 5),
    ("auto", 1000, EXTENSION, "perm", 300_000, 10),
]
LONG_WALK = {"kind": "saw", "steps": 100_000, "stop": {"rel_error": 0.005}, "seed": 1}


def relative_error(result: Json, name: str) -> float:
    estimate = result["estimates"][name]
    return estimate["std_error"] / (1 if name == "log_z" else estimate["value"])


def contests(service: Service, textbook: Path) -> Iterator[list[object]]:
    for method, steps, name, rival, tours, target in CONTESTS:
        ours = theirs = 0.0
        # The two take turns, so that a change in the machine's speed falls on both.
        for seed in range(ROUNDS):
            job = {"kind": "saw", "steps": steps, "method": method, "stop": {"seconds": SECONDS}, "seed": seed}
            result = service.run(job)["result"]
            ours += relative_error(result, name) ** 2 * result["cpu_seconds"] / ROUNDS
            run = json.loads(subprocess.check_output([textbook, rival, str(steps), str(tours)]))
            error = run["log_z_error" if name == "log_z" else "extension_rel_error"]
            theirs += error**2 * run["cpu_seconds"] / ROUNDS
        yield [f"`{method}`, {steps:,} steps", f"`{name}`", 1 / ours, 1 / theirs, theirs / ours, target]


def main() -> None:
    warm_with = [{"kind": "saw", "steps": steps, "method": method} for method, steps, *_ in CONTESTS]
    with tempfile.TemporaryDirectory() as directory, warm_service(1, warm_with) as service:
        textbook = Path(directory, "walks")
        source = Path(__file__).with_suffix(".c")
        subprocess.run(["cc", "-O3", "-march=native", source, "-lm", "-o", textbook], check=True)
        print_table(["Job", "Estimate", "Reweigh", "Textbook C", "Ratio", "Target"], contests(service, textbook))
        print()
        result = service.run(LONG_WALK)["result"]
        row = [LONG_WALK["steps"], result["estimates"][EXTENSION]["value"], relative_error(result, EXTENSION)]
        print_table(["Steps", "Extension", "Relative error", "CPU seconds"], [[*row, result["cpu_seconds"]]])


if __name__ == "__main__":
    main()
