"""Send a batch of fits to a Dask cluster."""

import importlib.machinery
import importlib.util
import logging
import sys
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from crabjax.errors import InputError, MachineError
from crabjax.inference.execution.batch import Runner
from crabjax.store.files import source_digest

_PATIENCE = 15  # seconds
_PATIENCE_FOR_WORKERS = 60


@contextmanager
def connected(scheduler: str | None) -> Iterator[Runner]:
    """The runner for a scheduler's address, or for this machine if there is none.

    Dask gives the fits of a worker that dies to another. Results are saved by the caller as
    they arrive, so workers need no shared disk.
    """
    if scheduler is None:
        yield Runner()
        return
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import CommClosedError
    except ImportError:
        raise InputError("A scheduler needs Dask. Install `crabjax[cluster]`.") from None
    try:
        client = Client(scheduler, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        watch = _Watch(client, scheduler)
        try:
            watch()
            yield Runner(executor=client.get_executor(pure=False), watch=watch)
        except (CancelledError, CommClosedError):
            raise watch.lost() from None
        except KilledWorker:
            raise InputError(
                f"One fit ended every worker that {scheduler} gave it to. Check that the "
                "workers have this version of crabjax, and 2 GB of memory each."
            ) from None


class _Watch:
    """Looks at the cluster while its work is awaited, since workers come and go."""

    def __init__(self, client: Any, address: str) -> None:
        self.client, self.address = client, address
        self.known, self.staffed = set[str](), time.monotonic()

    def __call__(self) -> None:
        if self.client.status != "running":
            raise self.lost()
        try:
            workers = set(self.client.nthreads())
            new = sorted(workers - self.known)
            codes = self.client.run(source_digest, workers=new, on_error="return") if new else {}
        except OSError:
            raise self.lost() from None
        for worker, code in codes.items():
            if code != source_digest() and not isinstance(code, OSError):  # that one has just left
                raise MachineError(
                    f"The worker {worker} has another version of crabjax than this machine, or "
                    "none. Install the same one on every worker."
                )
        self.known |= workers
        if workers:
            self.staffed = time.monotonic()
        elif time.monotonic() - self.staffed > _PATIENCE_FOR_WORKERS:
            raise MachineError(
                f"The Dask scheduler at {self.address} has had no workers for "
                f"{_PATIENCE_FOR_WORKERS} seconds. Start some with `dask worker {self.address}`."
            )

    def lost(self) -> MachineError:
        return MachineError(
            f"The Dask scheduler at {self.address} has stopped answering. With --out, the same "
            "command resumes from the work that was finished."
        )


@contextmanager
def local_or_connected(scheduler: str | None, workers: int) -> Iterator[Runner]:
    if scheduler is not None or not importlib.util.find_spec("distributed"):
        with connected(scheduler or "") as runner:  # which says what is missing
            yield runner
        return
    from distributed import LocalCluster

    settings = {"threads_per_worker": 1, "memory_limit": 0, "env": {"JAX_PLATFORMS": "cpu"}}
    quiet = {"dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        _script_not_rerun(),
        LocalCluster(
            n_workers=workers, scheduler_kwargs={"dashboard": False}, **settings, **quiet
        ) as cluster,
        connected(cluster.scheduler_address) as runner,
    ):
        yield runner


@contextmanager
def _script_not_rerun() -> Iterator[None]:
    """A new process imports the user's script, and so runs it, unless it is called __main__."""
    main = sys.modules["__main__"]
    before, main.__spec__ = main.__spec__, importlib.machinery.ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = before
