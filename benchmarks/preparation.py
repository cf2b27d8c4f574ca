"""Time and memory of `crabjax prepare` on a simulated survey with a million specimen rows.

Run from the repository's root: python -m benchmarks.preparation
"""

import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.preparation import simulated

ROWS = 1_000_000
RECIPE = Path(__file__).parents[1] / "docs/examples/raw/prepare.toml"


def write_survey(folder: Path) -> None:
    """50 years of 375 stations. As from crabpack, each crab's row repeats its haul's columns."""
    random = np.random.default_rng(1)
    hauls = simulated.hauls(random, range(1975, 2025), 125)
    for name in ("MID_LATITUDE", "MID_LONGITUDE", "BOTTOM_DEPTH", "GEAR_TEMPERATURE"):
        hauls[name] = random.uniform(1, 170, len(hauls)).round(5)
    hauls = hauls.assign(REGION="EBS", HAUL_TYPE=3)
    crab = simulated.specimens(random, hauls, 5400).sample(ROWS, random_state=1).sort_index()
    crab = crab.assign(SPECIES="TANNER", SIZE_1MM=crab["SIZE"].astype(int))
    crab["CALCULATED_WEIGHT_1MM"] = simulated.grams(crab["SIZE_1MM"], crab["SEX"])
    hauls.to_csv(folder / "hauls.csv", index=False)
    crab.merge(hauls).to_csv(folder / "specimens.csv", index=False)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(shutil.copytree(RECIPE.parent, Path(scratch) / "raw"))
        # A child's peak memory starts from its parent's, so the parent stays small.
        writer = multiprocessing.Process(target=write_survey, args=(folder,))
        writer.start()
        writer.join()
        command = [sys.executable, "-m", "crabjax", "prepare", folder, "--out", folder / "out"]
        start = time.perf_counter()
        _, status, usage = os.wait4(subprocess.Popen(command).pid, 0)
        wall, megabytes = time.perf_counter() - start, (folder / "specimens.csv").stat().st_size
    if status:
        sys.exit("crabjax prepare failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(
        f"{ROWS:,} specimen rows ({megabytes / 1e6:.0f} MB): {wall:.1f} s, "
        f"{usage.ru_utime + usage.ru_stime:.1f} s of CPU, {peak / 1e9:.2f} GB at most"
    )


if __name__ == "__main__":
    main()
