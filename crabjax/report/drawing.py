"""Draw an assessment's figures on spare cores. matplotlib needs a process for each."""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from crabjax import runtime
from crabjax.report.contents import sections
from crabjax.report.items import Summary, Tables, plots_in

_FIGURES_EACH = 12  # fewer would not repay starting a process


@contextlib.contextmanager
def from_the_end(summary: Summary, tables: Tables, count: int) -> Iterator[dict[str, bytes]]:
    """Images by name, which arrive from the last to the first while the block runs.

    The caller draws whatever has not arrived, so a helper that fails costs only time.
    """
    images, helpers = dict[str, bytes](), min(runtime.cores(), count // _FIGURES_EACH) - 1
    line = [sys.executable, "-P", "-m", __name__]
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    pipes = (subprocess.PIPE, subprocess.PIPE, subprocess.DEVNULL)

    def listen(helper: subprocess.Popen[bytes], number: int) -> None:
        assert helper.stdin and helper.stdout
        with helper.stdout:
            with helper.stdin:
                pickle.dump((summary, dict(tables), number, helpers), helper.stdin)
            while True:  # until the helper ends, which raises
                images.update(pickle.load(helper.stdout))

    with ThreadPoolExecutor(max(helpers, 1)) as pool, contextlib.ExitStack() as ending:
        for number in range(helpers):
            with contextlib.suppress(OSError):
                helper = subprocess.Popen(line, -1, None, *pipes, env=env)
                ending.callback(helper.wait)
                ending.callback(helper.kill)
                pool.submit(listen, helper, number)
        yield images


if __name__ == "__main__":
    *contents, first, step = pickle.load(sys.stdin.buffer)
    for plot in plots_in(sections(*contents))[::-1][first::step]:
        pickle.dump({plot.name: plot.png()}, sys.stdout.buffer)
        sys.stdout.buffer.flush()
