"""Measure speed and memory, each beside a yardstick. It needs the `benchmark` extra.

    python -m tests.benchmark [--folder FOLDER] [--only WORD...]

The large rows write 100 million rows of Parquet (7 GB) to a temporary folder, or keep them in --folder for next time.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import polars_mecor as pm
from tests.benchmark import corners, in_memory, machine, on_disk

PARTS = (
    in_memory.memory,
    in_memory.small,
    in_memory.blocks,
    in_memory.batched,
    in_memory.clusters,
    in_memory.absorbed,
    in_memory.curves,
    in_memory.wide,
    in_memory.families,
    in_memory.designs,
    in_memory.likelihood,
    in_memory.raking,
    in_memory.effects,
    in_memory.query,
    corners.corners,
    machine.busy,
    machine.system,
    on_disk.parquet,
    on_disk.streamed,
    on_disk.bare_numpy,
    on_disk.peak,
    on_disk.groups,
    on_disk.shares,
)


def main():
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pm.MecorWarning)
    print("| Work | Measured | Yardstick | Ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.folder or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        for name in arguments.only:
            parts[name](folder)


if __name__ == "__main__":
    main()
