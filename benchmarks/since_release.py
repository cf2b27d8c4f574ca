"""Time this code beside release 0.1.0, in one run, and time the edits and whole assessments.

    python benchmarks/since_release.py [gradient] [fits] [edits] [random] [assess] [assess_tanner]

Times are by the clock. The two versions take turns, and each figure is the least of its runs.
It needs the project's git history, and `CRABJAX_REFERENCE`.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from speed import REFERENCE, TANNER

RELEASE, HERE = "ede45c7", Path(__file__).resolve().parents[1]
INPUTS = TANNER / "inputs"
EDITS = {
    "a fixed value": ("start = 0.229999993114", "start = 0.22"),
    "a prior": ("mean = 1, sd = 0.05", "mean = 1, sd = 0.07"),
    "a window": ("1981:last-2", "1985:last-2"),
}
# It answers each line of input with the time of a gradient, by the program that a fit uses.
GRADIENT = """
import sys, time, jax, numpy as np
from crabjax import runtime
with runtime.on_device("cpu"):
    if sys.argv[2] == "now":
        from crabjax.inference.execution import points, programs
        from crabjax.results.setup import Setup
        problem = Setup.of(sys.argv[1], None, False).problem()
        x = np.resize(problem.parameters.start, problem.room.parameters)
        args = jax.device_put(x), points.on_device(problem.data)
        program = programs.compiled_for_edits(problem, points.terms_and_gradient, "terms", args)
    else:
        from crabjax.api.models import Setup
        from crabjax.inference import programs, points
        problem = Setup.of(sys.argv[1], None, False).problem()
        args = jax.device_put(problem.parameters.start), points.on_device(problem.data)
        program = programs.compiled(problem, points.terms_and_gradient, args)
    for _ in sys.stdin:
        start = time.perf_counter()
        for _ in range(50):
            jax.block_until_ready(program(*args))
        print((time.perf_counter() - start) / 50, flush=True)
"""

Row = tuple[str, float | None, float]  # the task, and its seconds in the release and now


class Version:
    def __init__(self, name: str, tree: Path, scratch: Path) -> None:
        self.name, self.cache = name, scratch / f"cache-{name}"
        env = os.environ | {"PYTHONPATH": str(tree), "CRABJAX_CACHE": str(self.cache)}
        self.place = {"cwd": tree, "env": env, "stderr": subprocess.DEVNULL}
        subprocess.run([sys.executable, "-m", "compileall", "-q", "crabjax"], cwd=tree, check=True)

    def seconds(self, *words: object, cold: bool = False) -> float:
        if cold:
            shutil.rmtree(self.cache, ignore_errors=True)
        line, start = [sys.executable, "-m", "crabjax", *map(str, words)], time.perf_counter()
        subprocess.run(line, stdout=subprocess.DEVNULL, check=True, **self.place)
        return time.perf_counter() - start


def least(versions: list[Version], runs: int, *words: object, cold: bool = False) -> list[float]:
    turns = [[one.seconds(*words, cold=cold) for one in versions] for _ in range(runs)]
    return [min(own) for own in zip(*turns, strict=True)]


def gradient(versions: list[Version], scratch: Path) -> Iterator[Row]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    line = [sys.executable, "-c", GRADIENT, str(INPUTS)]
    timers = [subprocess.Popen([*line, one.name], **pipes, **one.place) for one in versions]
    times = [[] for _ in timers]
    for _ in range(100):
        for timer, own in zip(timers, times, strict=True):
            timer.stdin.write("\n")
            own.append(float(timer.stdout.readline()))
    for timer in timers:
        timer.communicate()
    yield "Tanner: gradient", *map(min, times)


def fits(versions: list[Version], scratch: Path) -> Iterator[Row]:
    yield "Tanner: fit, empty cache", *least(versions, 3, "fit", INPUTS, cold=True)
    yield "Tanner: fit, warm cache", *least(versions, 3, "fit", INPUTS)
    small = REFERENCE / "gmacs" / "SMBKC" / "inputs"
    yield "GMACS St Matthew: fit, warm cache", *least(versions, 8, "fit", small)


def edits(versions: list[Version], scratch: Path) -> Iterator[Row]:
    for one in versions:
        one.seconds("convert", INPUTS, scratch / one.name)
        one.seconds("fit", scratch / one.name, "--out", scratch / f"fit-{one.name}")
    for name, (before, after) in EDITS.items():
        times = []
        for one in versions:
            file, last = scratch / one.name / "model.toml", scratch / f"fit-{one.name}"
            text = file.read_text()
            assert before in text
            file.write_text(text.replace(before, after, 1))
            times.append(one.seconds("fit", file, "--parameters", last / "fit" / "estimates.csv"))
            file.write_text(text)
        yield f"Tanner: refit after editing {name}", *times


def random(versions: list[Version], scratch: Path) -> Iterator[Row]:
    words = ("fit", INPUTS, "--random", "recruitment")
    yield "Tanner: random recruitment, empty cache", *least(versions, 1, *words, cold=True)


def assess(versions: list[Version], scratch: Path) -> Iterator[Row]:
    words = ("assess", "st-matthew", "--out")
    times = [one.seconds(*words, scratch / f"small-{one.name}", cold=True) for one in versions]
    yield "`assess st-matthew`, empty cache", *times


def assess_tanner(versions: list[Version], scratch: Path) -> Iterator[Row]:
    now = versions[-1].seconds("assess", INPUTS, "--out", scratch / "large", cold=True)
    yield "Tanner: `assess`, empty cache", None, now


STUDIES = {one.__name__: one for one in (gradient, fits, edits, random, assess, assess_tanner)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; all by default")
    chosen = parser.parse_args().studies or list(STUDIES)
    if set(chosen) - set(STUDIES) or not INPUTS.is_dir():
        parser.error(f"choose among {', '.join(STUDIES)}, and set CRABJAX_REFERENCE")
    print("| task | 0.1.0 | now | share |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        subprocess.run(["git", "archive", "-o", scratch / "r.zip", RELEASE], cwd=HERE, check=True)
        shutil.unpack_archive(scratch / "r.zip", scratch / "tree")
        versions = [Version("release", scratch / "tree", scratch), Version("now", HERE, scratch)]
        for task, then, now in (row for one in chosen for row in STUDIES[one](versions, scratch)):
            cells = (f"{then:.3g} s", f"{now / then:.2f}") if then else ("", "")
            print(f"| {task} | {cells[0]} | {now:.3g} s | {cells[1]} |", flush=True)
