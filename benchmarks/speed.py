"""Print crabjax's speed as ratios to the recorded timings of TCSAM02, GMACS and rema.

    python benchmarks/speed.py [gradient] [fit] [retro] [sample] [smooth] [--device cuda]

On a CPU, ratios use CPU seconds, which other work on the machine disturbs less than it does the
clock. On a GPU they use the clock. Each command runs in a new process.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

DEFAULT = Path(__file__).resolve().parents[2] / "shared" / "reference"
REFERENCE = Path(os.environ.get("CRABJAX_REFERENCE", DEFAULT))
TANNER = REFERENCE / "tcsam02" / "tanner-2025"
STOCKS = ("SMBKC", "NSRKC", "AIGKC_EAG", "BBRKC", "SNOW", "TANNER")

Row = tuple[str, str, str, str]  # task, crabjax, the recorded program, ratio


class Cost(NamedTuple):
    summary: dict
    seconds: float  # those that ratios use
    clock: float
    megabytes: float

    def __str__(self) -> str:
        doubt = "" if self.summary.get("trusted", True) else ", NOT TRUSTED"
        return f"{self.seconds:.1f} s ({self.clock:.0f} s elapsed, {self.megabytes:.0f} MB){doubt}"


def recorded(file: Path) -> dict:
    return json.loads(file.read_text())


def command(device: str, *words: object) -> Cost:
    start = time.perf_counter()
    line = [sys.executable, "-m", "crabjax", *map(str, words), "--device", device, "--json"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        printed = process.stdout.read()
        usage = os.wait4(process.pid, 0)[2]
    if not printed:
        sys.exit(f"This failed; run it by itself to see why: {' '.join(line)}")
    clock, cpu = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Cost(json.loads(printed), cpu if device == "cpu" else clock, clock, megabytes)


def fit(device: str) -> Iterator[Row]:
    theirs = recorded(TANNER / "expected" / "timings.json")["default_fit_from_initial_values"]
    seconds = theirs["total_cpu_s"]
    for cache in ("empty", "warm"):
        cost = command(device, "fit", TANNER / "inputs")
        task = f"Tanner: fit with standard errors, {cache} cache"
        yield task, str(cost), f"{seconds:.0f} s", f"{seconds / cost.seconds:.0f}"
    ours, their_count = cost.summary["gradient_evaluations"], theirs["optimization_evaluations"]
    their_count += theirs["hessian_evaluations"]
    yield "Tanner: gradients in that fit", str(ours), str(their_count), f"{their_count / ours:.1f}"


def retro(device: str) -> Iterator[Row]:
    cost = command(device, "retro", TANNER / "inputs", "--peels", 10)
    converged = sum(peel["converged"] for peel in cost.summary["peels"])
    yield f"Tanner: fit and ten peels ({converged} converge)", str(cost), "", ""


def sample(device: str) -> Iterator[Row]:
    start = TANNER / "inputs" / "tcsam02.best.par"
    cost = command(device, "sample", TANNER / "inputs", "--parameters", start)
    ofl, divergences = cost.summary["ofl"], cost.summary["divergences"]
    facts = f"OFL ESS {ofl['ess_bulk']:.0f}, R-hat {ofl['r_hat']:.3f}, {divergences} divergences"
    yield f"Tanner: fit and posterior ({facts})", str(cost), "", ""
    yield "Tanner: effective OFL draws a second", f"{ofl['ess_bulk'] / cost.seconds:.0f}", "", ""


def smooth(device: str) -> Iterator[Row]:
    from crabjax.formats.builtin import builtin_models

    survey = builtin_models()["tanner-tier4"].with_name("survey.csv")
    theirs = recorded(REFERENCE / "rema" / "timings.json")["cases"]["tanner-2022"]["whole_process"]
    cost = [command(device, "smooth", survey) for _ in range(2)][-1]
    yield (
        "Survey smoother: whole command",
        str(cost),
        f"{theirs:.1f} s",
        f"{theirs / cost.seconds:.1f}",
    )


def gradient(device: str) -> Iterator[Row]:
    import jax
    import numpy as np

    from crabjax import runtime
    from crabjax.inference.execution.points import on_device, terms_and_gradient
    from crabjax.inference.execution.programs import compiled_for_edits
    from crabjax.results.setup import Setup

    now = time.process_time if device == "cpu" else time.perf_counter
    theirs = recorded(TANNER / "expected" / "timings.json")["objective_and_gradient_s"]["fastest"]
    models = [("Tanner", TANNER / "inputs", "tcsam02.best.par", theirs)]
    for stock in STOCKS:
        folder = REFERENCE / "gmacs" / stock
        timing = recorded(folder / "expected" / "summary.json")["timing"]
        theirs = timing["cpu_seconds_per_objective_and_gradient"]
        models.append((f"GMACS {stock}", folder / "inputs", "gmacs.par", theirs))

    with runtime.on_device(device):
        os.environ["CRABJAX_CACHE"] += "/empty"  # so that compiling is timed
        compiled = []
        for _, inputs, file, _ in models:
            problem = Setup.of(inputs, inputs / file, False).problem()
            x = np.resize(problem.parameters.start, problem.room.parameters)
            arguments = jax.device_put(x), on_device(problem.data)
            start = now()
            program = compiled_for_edits(problem, terms_and_gradient, "terms", arguments)
            compiled.append((program, arguments, now() - start, []))
        # The models take turns, so that a busy spell on a shared machine spoils no one's every run.
        for _ in range(100):
            for program, arguments, _, runs in compiled:
                start = now()
                for _ in range(50):
                    jax.block_until_ready(program(*arguments))
                runs.append((now() - start) / 50)
    for (name, _, _, theirs), (_, _, compiling, runs) in zip(models, compiled, strict=True):
        ours = min(runs)  # TCSAM02's figure is also the fastest of its runs
        cost = f"{1e3 * ours:.3f} ms (compiled in {compiling:.1f} s)"
        yield f"{name}: gradient", cost, f"{1e3 * theirs:.1f} ms", f"{theirs / ours:.0f}"


# The gradients come last, because a child's peak memory counts that of its parent.
STUDIES = {study.__name__: study for study in (fit, retro, sample, smooth, gradient)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; all by default")
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    options = parser.parse_args()
    if set(options.studies) - set(STUDIES):
        parser.error(f"choose among {', '.join(STUDIES)}")
    if not TANNER.is_dir():
        parser.error("set CRABJAX_REFERENCE to the folder of reference results")
    print(f"| task | crabjax, {options.device} | recorded | ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as cache:
        os.environ["CRABJAX_CACHE"] = cache
        for name in (name for name in STUDIES if name in (options.studies or STUDIES)):
            for row in STUDIES[name](options.device):
                print(f"| {' | '.join(row)} |", flush=True)
