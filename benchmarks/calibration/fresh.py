"""python -m benchmarks.calibration.fresh [--problems 1000] [--first 0] [--only FAMILY] [--set PATH=VALUE]...

Runs generated problems, each once, and names every one that was flagged or wrong. For an ablation, `--set` changes
a setting, such as `workers.methods.adaptive.RACE.finalists=1`.
"""

import argparse
import ast
import pkgutil
from collections import defaultdict

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.calibration.generated import problem
from benchmarks.calibration.study import study
from benchmarks.harness import print_table


def change_setting(assignment):
    path, value = assignment.split("=")
    record, name = path.rsplit(".", 1)
    settings = pkgutil.resolve_name(record)
    getattr(settings, name)  # A misspelt name must not pass for a rule that makes no difference.
    object.__setattr__(settings, name, ast.literal_eval(value))


def row(family, outcomes):
    covered = [hit for each in outcomes for hits in each.covered.values() for hit in hits]
    coverage = f"{100 * np.mean(covered):.1f}" if covered else ""
    flagged, wrong = sum(each.flagged for each in outcomes), sum(each.wrong for each in outcomes)
    return family, len(outcomes), coverage, flagged, wrong, np.mean([each.cpu_seconds for each in outcomes])


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--problems", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--only", action="append", help="a family, such as 'far modes'")
    parser.add_argument("--set", action="append", default=[], type=change_setting)
    options, families = parser.parse_args(), defaultdict(list)
    threadpool_limits(1)
    for seed in range(options.first, options.first + options.problems):
        case = problem(seed)
        if options.only and case.name not in options.only:
            continue
        families[case.name].append(outcome := study(case, [seed]))
        if outcome.wrong or (outcome.flagged and None not in case.answers.values()):
            print(f"Problem {seed} ({case.name}) was {'wrong' if outcome.wrong else 'flagged'}.", flush=True)
    families["All"] = [each for outcomes in families.values() for each in outcomes]
    headings = ["Family", "Problems", "Coverage %", "Flagged", "Confidently wrong", "CPU s a job"]
    print_table(headings, map(row, families, families.values()))


if __name__ == "__main__":
    main()
