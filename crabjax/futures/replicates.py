"""Run the replicates of a closed loop on Dask or a GPU, saving each as it ends."""

import functools
import importlib.machinery
import importlib.util
import pickle
import zlib
from collections.abc import Mapping, Sequence
from functools import partial

import jax
import numpy as np
from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped]

from crabjax import runtime
from crabjax.futures.closed_loop import COLUMNS, Loop, made_by
from crabjax.futures.outlook import Outlook
from crabjax.inference.execution.batch import Progress, Runner, Steps, run_task
from crabjax.inference.execution.cluster import local_or_connected
from crabjax.inference.execution.programs import fingerprint
from crabjax.management.harvest_rules import Rule
from crabjax.management.stock_recruit import Curve
from crabjax.store.checkpoints import Checkpoints
from crabjax.store.files import digest, source_digest

_WAVE = 1000  # tasks that the scheduler holds at once
# Fewer simulated years than these end sooner than a cluster starts.
_WORTH_A_CLUSTER = {"perfect": 20_000, "refit": 150}

Truth = tuple[Outlook, Curve | None]


def run_replicates(
    loop: Loop,
    truths: Sequence[Truth],
    rules: Mapping[str, Rule],
    *,
    workers: int | None,
    scheduler: str | None,
    checkpoints: Checkpoints,
    progress: Progress,
) -> np.ndarray:
    """[rule, replicate, year, column], which depends on neither the workers nor a restart."""
    labels, shared = list(rules), _shared_digest(loop)
    results = np.empty((len(rules), len(truths), loop.years, len(COLUMNS)))
    names, pieces = {}, []
    for replicate, truth in enumerate(truths):
        own, missing = digest(shared, *jax.tree.leaves(_arrays(truth[0])), truth[1]), []
        for row, label in enumerate(labels):
            names[label, replicate] = f"mse-{digest(own, label, replicate)[:24]}"
            saved = checkpoints.load(names[label, replicate])
            if saved is not None and made_by(label, rules[label], saved["years"]):
                results[row, replicate] = saved["years"]
            else:
                missing.append(label)
        # With perfect information, one rule is too little work to send on its own.
        groups = [[label] for label in missing] if loop.estimator else [missing] * bool(missing)
        pieces += [(replicate, group) for group in groups]

    left = sum(len(group) for _, group in pieces)
    progress("Replicates", len(names) - left, len(names))

    def keep(first: int, index: int, found: list[np.ndarray]) -> None:
        nonlocal left
        replicate, group = pieces[first + index]
        for label, years in zip(group, found, strict=True):
            results[labels.index(label), replicate] = years
            checkpoints.save(names[label, replicate], {"years": years})
        left -= len(group)
        progress("Replicates", len(names) - left, len(names))

    if runtime.vectorising() and workers is None and scheduler is None:
        own_rules = ((n, {label: rules[label] for label in group}) for n, group in pieces)
        jobs = [partial(loop.run, *truths[n], n, own) for n, own in own_rules]
        Runner().map(jobs, partial(keep, 0))
        return results
    if workers is None:
        worth_it = left * loop.years >= _WORTH_A_CLUSTER["refit" if loop.estimator else "perfect"]
        workers = runtime.cores() if worth_it and importlib.util.find_spec("distributed") else 1
    packed = zlib.compress(pickle.dumps(loop))
    tasks = [
        partial(_replicate, packed, truths[replicate], replicate, {k: rules[k] for k in group})
        for replicate, group in pieces
    ]
    if not tasks or (scheduler is None and min(workers, len(tasks)) == 1):
        for index, task in enumerate(tasks):
            keep(0, index, run_task(task))
        return results
    with local_or_connected(scheduler, min(workers, len(tasks))) as runner:
        for first in range(0, len(tasks), _WAVE):
            runner.run(tasks[first : first + _WAVE], partial(keep, first))
    return results


def _replicate(
    packed: bytes, truth: Truth, replicate: int, rules: Mapping[str, Rule]
) -> Steps[list[np.ndarray]]:
    yield from ()  # its programs are called directly, never stacked for an accelerator
    loop, threads = _unpacked(packed)
    # Threaded linear algebra would round differently on different machines.
    with runtime.on_device("cpu"), threads.limit(limits=1):
        return loop.run(*truth, replicate, rules)


@functools.lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> tuple[Loop, ThreadpoolController]:
    return pickle.loads(zlib.decompress(packed)), ThreadpoolController()


def _arrays(outlook: Outlook) -> dict[str, object]:
    return {name: value for name, value in vars(outlook).items() if name != "frame"}


def _shared_digest(loop: Loop) -> str:
    terms = [
        {**vars(one), "counting": list(one.counting.values())}
        for one in (loop.true_terms, loop.estimated_terms)
        if one
    ]
    fitted = loop.estimator and fingerprint(loop.estimator.problem)
    settings = (
        loop.years,
        loop.seed,
        loop.recruitment,
        loop.implementation_cv,
        *jax.tree.leaves(terms),
    )
    return digest(source_digest(), fitted, *settings)
