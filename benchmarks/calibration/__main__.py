"""python -m benchmarks.calibration [--seeds 300] [--only TEXT]

Jobs stop on error targets. They run in process, which gives the same bits as the service.
"""

import argparse
import multiprocessing
import os
from functools import partial

import numpy as np

from benchmarks.calibration.problems import hard, sound
from benchmarks.calibration.study import study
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
    options = parser.parse_args()
    run = partial(study, seeds=range(options.first_seed, options.first_seed + options.seeds))
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    sound_headings = ["Coverage %", "By estimate", "True / reported error", "False alarms", "Wrong", "CPU s a job"]
    tables = [(sound(), sound_row, sound_headings), (hard(), hard_row, ["Flagged", "Right", "Confidently wrong"])]
    with multiprocessing.get_context("spawn").Pool() as pool:
        for cases, row, headings in tables:
            cases = [case for case in cases if options.only in f"{case.job['kind']} {case.method} {case.name}"]
            print_table(["Kind", "Method", "Problem", *headings], map(row, cases, pool.imap(run, cases)))
            print()


if __name__ == "__main__":
    main()
