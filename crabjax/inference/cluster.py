"""Send a batch of fits to a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager

from crabjax.errors import InputError
from crabjax.inference.batch import Runner

_PATIENCE = 15  # seconds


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
    except ImportError:
        raise InputError("A scheduler needs Dask. Install `crabjax[cluster]`.") from None
    try:
        client = Client(scheduler, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        try:
            yield Runner(executor=client.get_executor(pure=False))
        except KilledWorker:
            raise InputError(
                f"One fit ended every worker that {scheduler} gave it to. Check that the "
                "workers have this version of crabjax, and 2 GB of memory each."
            ) from None
