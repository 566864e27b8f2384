"""Run simulation studies, record them in docs/results/, and rewrite the tables of docs/evidence.md."""

import argparse
import os
import sys
from pathlib import Path

from . import report
from .studies import STUDIES, record, recorded


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=f"all by default, or some of: {', '.join(STUDIES)}")
    parser.add_argument("--tables", action="store_true", help="run nothing, and only rewrite the tables")
    group = parser.add_argument_group("the study named coverage")
    group.add_argument("--jobs", type=int, default=os.cpu_count(), help="the number of processes")
    group.add_argument("--folder", type=Path, help="keep each scenario's figures here, so that a run can be resumed")
    group.add_argument("--missing", action="store_true", help="keep the recorded figures, and run only the others")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in STUDIES]:
        parser.error(f"there is no study named {unknown[0]}. Choose from: {', '.join(STUDIES)}")

    for name in [] if arguments.tables else arguments.names or STUDIES:
        print(name, file=sys.stderr, flush=True)
        if name == "coverage":
            kept = recorded(name).to_dicts() if arguments.missing else []
            record(name, jobs=arguments.jobs, folder=arguments.folder, kept=kept)
        else:
            record(name)
    report.PAGE.write_text(report.with_tables(report.PAGE.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    main()
