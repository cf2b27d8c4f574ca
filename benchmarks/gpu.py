"""Compare a GPU with two CPU cores, in results and in time, and write a JSON file.

    python benchmarks/gpu.py [--out gpu.json] [--simulate] [--models NAME ...] [--seconds N]

Without a GPU it counts an H100's launches instead, which needs what `launches.py` says.
`--simulate` runs the GPU's programs on the CPU, with fewer refits. That checks results, not speed.
"""

import argparse
import fcntl
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import jax
import numpy as np

import crabjax
from crabjax import runtime
from crabjax.inference.execution.batch import Runner
from crabjax.inference.optima.hops import FRACTION, jittered
from crabjax.inference.solve import solve_all
from crabjax.results.setup import Setup
from crabjax.studies.retrospective import peels_to_refit

DEFAULT = Path(__file__).resolve().parents[2] / "shared" / "reference"
TANNER = Path(os.environ.get("CRABJAX_REFERENCE", DEFAULT)) / "tcsam02" / "tanner-2025" / "inputs"
MODELS = {"tanner-2025": TANNER} if TANNER.is_dir() else {}
MODELS |= {"st-matthew": "st-matthew", "tanner-like": "tanner-like"}
SECONDS = 460  # after which a task that has not ended is reported as unfinished
LAUNCHES_IN_0_1_0 = 1898  # of a gradient of the 2025 Tanner model
TASKS = ("objective", "gradient", "refits", "posterior", "projection", "mse")
SURVEY = "survey-index"  # a spatial model of simulated hauls, with the one task of its name


def tasks(model: Any, device: str, small: bool) -> dict[str, Callable[[], Any]]:
    """Each gives the numbers that the two devices should agree on."""
    function, problem = crabjax.objective(model), Setup.of(model, None, False).problem()
    table, steps = (
        problem.parameters,
        np.random.default_rng(0).normal(size=(16, len(function.start))),
    )
    points = np.clip(function.start + 1e-3 * steps, function.lower, function.upper)
    refits = peels_to_refit(problem, 10, table.start)
    refits += [jittered(problem, table.free, FRACTION, 0, run) for run in range(100 * (not small))]
    fit = cache(partial(crabjax.fit, model, device="cpu", progress=False))
    shared = {"device": device, "progress": False, "replicates": 4 if small else 100, "years": 10}

    def posterior() -> list[float]:
        schedule = {"warmup": 50, "draws": 25} if small else {"warmup": 100, "draws": 100}
        drawn = crabjax.sample(fit(), search=False, device=device, progress=False, **schedule).draws
        return np.quantile(drawn.derived["ofl"], [0.25, 0.5, 0.75]).tolist()

    return {
        "objective": partial(jax.jit(jax.vmap(function)), points),
        "gradient": partial(jax.jit(jax.vmap(jax.grad(function))), points),
        "refits": lambda: [s.objective if s.converged else np.nan for s in solve_all(refits)],
        "posterior": posterior,
        "projection": lambda: crabjax.project(fit(), **shared).scenarios["final_mmb"],
        "mse": lambda: crabjax.mse(fit(), "1", **shared).trajectories["mmb"],
    }


def survey_tasks(device: str, small: bool) -> dict[str, Callable[[], Any]]:
    """Of the Bering Sea's size: 40 years of 375 stations, and 160 knots."""
    from spatial_index import simulated_survey

    hauls, grid = simulated_survey(*((4, 100) if small else (40, 375)))
    shared = {"knots": 20 if small else 160, "device": device, "progress": False}
    return {
        SURVEY: lambda: (
            crabjax.index(hauls, grid, **shared).index[["bias_corrected", "log_se"]].to_numpy()
        )
    }


def measure(model: str, device: str, small: bool, lock: Path) -> Iterator[dict[str, Any]]:
    """The first runs compile, beside other models'. The timed ones have the device alone."""

    def timed(task: str, work: Callable[[], Any], key: str) -> dict[str, Any]:
        seconds = []
        for _ in range(25 if task in TASKS[:2] and key == "seconds" else 1):
            start = time.perf_counter()
            found = jax.block_until_ready(work())
            seconds.append(time.perf_counter() - start)
        values = np.ravel(found).tolist()
        return {"model": model, "task": task, key: np.median(seconds), "values": values}

    with runtime.on_device(device), lock.open("a") as held:
        fcntl.flock(held, fcntl.LOCK_SH)
        own = (
            survey_tasks(device, small) if model == SURVEY else tasks(MODELS[model], device, small)
        )
        firsts = dict(own)
        if "refits" in own and not runtime.vectorising():  # one fit compiles all that they need
            problem = Setup.of(MODELS[model], None, False).problem()
            firsts["refits"] = lambda: solve_all([problem])[0].objective
        for task, work in {} if small else firsts.items():
            yield timed(task, work, "first") | {"values": None}
        fcntl.flock(held, fcntl.LOCK_EX)
        for task, work in own.items():
            yield timed(task, work, "seconds")


def compare(models: list[str], simulate: bool, end: float) -> list[dict[str, Any]]:
    """Each model has a process for each device. Those of the CPU are held to two cores each."""
    sides: dict[str, dict[Any, Any]] = {"cpu": {}, "gpu": {}}
    envs = {
        "cpu": {"JAX_PLATFORMS": "cpu"},
        "gpu": {"CRABJAX_SIMULATE_GPU": "1"} if simulate else {},
    }
    with tempfile.TemporaryDirectory() as scratch:
        workers = {}
        for (turn, model), side in product(enumerate(models), sides):
            out = Path(scratch, f"{side}-{model}")
            line = [sys.executable, __file__, "--models", model, *["--simulate"] * simulate]
            line += ["--side", side, "--turn", str(turn), "--out", str(out)]
            env = os.environ | envs[side] | {"CRABJAX_CACHE": f"{out}-cache"}
            out.touch()
            workers[side, out] = subprocess.Popen(line, env=env)
        for (side, out), worker in workers.items():
            try:
                if worker.wait(max(end - time.monotonic(), 0)):
                    print(f"{out.name} failed, as shown above.", file=sys.stderr)
            except subprocess.TimeoutExpired:
                worker.kill()
            for row in map(json.loads, out.read_text().splitlines()):
                sides[side].setdefault((row["model"], row["task"]), {}).update(row)
    found = []
    for key in (
        (model, task) for model in models for task in ((SURVEY,) if model == SURVEY else TASKS)
    ):
        cpu, gpu = (sides[side].get(key, {}) for side in sides)
        row = {"model": key[0], "task": key[1], "finished": "seconds" in cpu and "seconds" in gpu}
        if row["finished"]:
            ours, theirs = np.array(gpu["values"]), np.array(cpu["values"])
            gaps = np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1)
            row["largest_relative_difference"] = np.nanmax(gaps, initial=0)
            row["values"], row["agreeing_to_six_digits"] = len(gaps), int((gaps < 1e-6).sum())
            row["undefined"] = {
                "cpu": int(np.isnan(theirs).sum()),
                "gpu": int(np.isnan(ours).sum()),
            }
        if not simulate:
            row["cpu_seconds"], row["gpu_seconds"] = cpu.get("seconds"), gpu.get("seconds")
            row["gpu_seconds_with_compiling"] = gpu.get("first")
        if row["finished"] and not simulate:
            row["ratio"] = cpu["seconds"] / gpu["seconds"]
        found.append(row)
    return found


def counts(models: list[str]) -> Iterator[dict[str, Any]]:
    """Of a gradient of 16 fits of each model, and of ten peels of the first."""
    from launches import CountedLanes, count

    for name in models:
        function = crabjax.objective(MODELS[name])
        points = np.tile(function.start, (16, 1))
        found = count(jax.vmap(jax.value_and_grad(function)), points)
        yield {"model": name, "task": "gradient of 16 fits", **found._asdict()}

    lanes = CountedLanes(runtime.devices()[:1], 10)

    class Counting(Runner):
        def _lanes(self, tasks: int) -> CountedLanes:
            return lanes

    problem = Setup.of(MODELS[models[0]], None, False).problem()
    peels = peels_to_refit(problem, 10, problem.parameters.start)
    plain, batched = solve_all(peels), solve_all(peels, runner=Counting(vectorised=True))
    longest, total = max(one.evaluations for one in plain), lanes.total()
    gaps = [abs(a.objective - b.objective) for a, b in zip(plain, batched, strict=True)]
    row = {"model": models[0], "task": "ten peels", "launches": total, "programs": lanes.programs()}
    row |= {"converged": sum(one.converged for one in batched), "largest_difference": max(gaps)}
    row["gradients_of_the_longest_on_a_cpu"] = longest
    if models[0] == "tanner-2025":
        row["times_fewer_than_in_0.1.0"] = LAUNCHES_IN_0_1_0 * longest / total
    yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("gpu.json"))
    parser.add_argument("--models", nargs="+", choices=[*MODELS, SURVEY], default=[*MODELS, SURVEY])
    parser.add_argument("--simulate", action="store_true")
    parser.add_argument("--seconds", type=float, help=f"the time allowed; {SECONDS} by default")
    parser.add_argument("--side", choices=("cpu", "gpu"), help=argparse.SUPPRESS)
    parser.add_argument("--turn", type=int, default=0, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    if options.side:
        cores, lock = sorted(os.sched_getaffinity(0)), "gpu"
        if options.side == "cpu":
            pair = 2 * (options.turn % max(len(cores) // 2, 1))
            cores, lock = cores[pair : pair + 2], f"cores-{pair}"
        os.sched_setaffinity(0, cores if options.side == "cpu" else cores[8:] or cores)
        device = "cpu" if options.side == "cpu" or options.simulate else "cuda"
        with options.out.open("w", buffering=1) as file:
            held = options.out.with_name(lock)
            for row in measure(options.models[0], device, options.simulate, held):
                print(json.dumps(row), file=file)
        return

    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the card is for the other process
    device = jax.devices()[0]
    versions = {"crabjax": crabjax.__version__, "jax": jax.__version__}
    versions |= {"python": platform.python_version(), "backend": device.client.platform_version}
    report = {"card": None if device.platform == "cpu" else device.device_kind, **versions}
    report["cores"] = runtime.cores()
    if report["card"] or options.simulate:
        report["simulated"] = options.simulate
        end = time.monotonic() + (options.seconds or (3600 if options.simulate else SECONDS))
        # Compiling side by side is slow, so the models that can finish in the time go first.
        quick = [name for name in options.models if name in ("st-matthew", SURVEY)]
        slow = [name for name in options.models if name not in quick]
        report["comparisons"] = [
            row for models in (quick, slow) for row in compare(models, options.simulate, end)
        ]
    else:
        print("There is no GPU, so nothing is timed. Counting launches.", file=sys.stderr)
        with runtime.computing():
            report["counts"] = list(counts([name for name in options.models if name != SURVEY]))
    options.out.write_text(json.dumps(report, indent=2) + "\n")
    print(json.dumps(report, indent=2))


if __name__ == "__main__":
    main()
