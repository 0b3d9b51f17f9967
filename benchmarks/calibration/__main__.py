"""python -m benchmarks.calibration [--seeds 300] [--trap-seeds 10] [--only TEXT] [--processes N]

Jobs stop on error targets. They run in process, which gives the same bits as the service.
"""

import argparse
import multiprocessing
import os
from functools import partial

import numpy as np

from benchmarks.calibration.problems import hard, sound
from benchmarks.calibration.study import study
from benchmarks.calibration.traps import traps
from benchmarks.harness import print_table


def sound_row(case, outcomes):
    each = ", ".join(f"{100 * np.mean(covered):.1f}" for covered in outcomes.covered.values())
    figures = f"{100 * outcomes.coverage:.1f}", each, f"{outcomes.error_ratio:.2f}", outcomes.flagged, outcomes.wrong
    return case.job["kind"], case.method, case.name, *figures, outcomes.cpu_seconds / outcomes.runs


def hard_row(case, outcomes):
    right = outcomes.runs - outcomes.flagged - outcomes.wrong
    return case.job["kind"], case.method, case.name, outcomes.flagged, right, outcomes.wrong


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--seeds", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--only", default="", help="cases whose kind, method or name holds this")
    parser.add_argument("--trap-seeds", type=int, default=10, help="fewer, since a flagged trap uses all its time")
    parser.add_argument("--processes", type=int, help="by default one for each CPU")
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    sound_headings = ["Coverage %", "By estimate", "True / reported error", "False alarms", "Wrong", "CPU s a job"]
    hard_headings = ["Flagged", "Right", "Confidently wrong"]
    tables = [
        (sound(), options.seeds, sound_row, sound_headings),
        (hard(), options.seeds, hard_row, hard_headings),
        (traps(), options.trap_seeds, hard_row, hard_headings),
    ]
    with multiprocessing.get_context("spawn").Pool(options.processes) as pool:
        for cases, seeds, row, headings in tables:
            cases = [
                case for case in cases if seeds and options.only in f"{case.job['kind']} {case.method} {case.name}"
            ]
            run = partial(study, seeds=range(options.first_seed, options.first_seed + seeds))
            print_table(["Kind", "Method", "Problem", *headings], map(row, cases, pool.imap(run, cases)))
            print()


if __name__ == "__main__":
    main()
