import os
import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

from crabjax import runtime
from crabjax.inference.execution.batch import Runner, answer, run_task
from crabjax.inference.execution.calls import Call, Kernel
from crabjax.inference.execution.lanes import Lanes, vectorise, within_memory
from crabjax.inference.execution.points import DERIVED, GRADIENT, at_points
from crabjax.inference.optimise import lbfgs
from crabjax.inference.optimise.lbfgs import DESCENT
from crabjax.inference.sampling.draws import draw
from crabjax.inference.sampling.nuts import NUTS, Schedule
from crabjax.inference.solve import solve_all
from crabjax.results.setup import Setup
from tests.inference.toys import level_model

INDEX = [1.0, 1.4, 0.7, 2.0, 1.1, 0.3]

ON_FOUR_DEVICES = f"""
import pickle, sys
from crabjax import runtime
from crabjax.results.setup import Setup
from crabjax.inference.execution.batch import Runner
from crabjax.inference.sampling.draws import draw
from crabjax.inference.sampling.nuts import Schedule
from crabjax.inference.solve import solve_all
from tests.inference.toys import level_model

full, runner = level_model({INDEX}), Runner(vectorised=True, lanes=1)
broken = level_model([float("nan")] * 6)
fits = solve_all([full, broken, *(full.peel(full, n) for n in (1, 2, 3, 4))], runner=runner)
draws = draw(fits[0], 3, Schedule(5, 5, 0.8, 1), runner=runner)
stock = Setup.of("st-matthew", None, False).problem()
fits += solve_all([stock.peel(stock, n) for n in range(1, 6)], runner=Runner(vectorised=True))
results = [(fit.converged, fit.x, fit.derived["ofl"]) for fit in fits]
pickle.dump((len(runtime.devices()), results, draws.values), sys.stdout.buffer)
"""


@pytest.mark.long
def test_four_simulated_devices_give_the_serial_peels_and_draws():
    # Six fits in four lanes also exercises the refilling of lanes and the padding of spare ones.
    done = subprocess.run(
        [sys.executable, "-c", ON_FOUR_DEVICES],
        env={**os.environ, "JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        check=True,
    )
    devices, vectorised, values = pickle.loads(done.stdout)
    full, stock = level_model(INDEX), Setup.of("st-matthew", None, False).problem()
    serial = solve_all([full, *(full.peel(full, n) for n in (1, 2, 3, 4))])
    serial += solve_all([stock.peel(stock, n) for n in range(1, 6)])

    assert devices == 4
    assert not vectorised.pop(1)[0]
    for (converged, x, ofl), expected in zip(vectorised, serial, strict=True):
        assert converged
        assert x == pytest.approx(expected.x, abs=1e-8)
        assert ofl == pytest.approx(expected.derived["ofl"], rel=1e-8)
    # Ten iterations are too few for differences in rounding to grow.
    assert values == pytest.approx(draw(serial[0], 3, Schedule(5, 5, 0.8, 1)).values, abs=1e-4)


def test_a_batch_too_large_for_the_memory_is_run_in_parts():
    def square(problem):
        return lambda x: x**2

    def task(i):
        return (yield Call(kernel, level_model(INDEX), (np.full(1000, float(i)),)))

    # A call takes 8,000 bytes in and gives 8,000 back, so three fit in 50,000.
    kernel, runner = Kernel(square), Runner(vectorised=True, memory=50_000)
    assert within_memory(next(task(0)), jax.devices()[:1], 10, 50_000)[1] == 3
    answers = runner.run([partial(task, i) for i in range(10)])
    assert [answer[0] for answer in answers] == [i**2 for i in range(10)]


class Recorder(Runner):
    """Runs tasks one by one, and keeps a call to each kernel."""

    def __init__(self):
        object.__setattr__(self, "calls", {})

    def run(self, tasks, finished=None):
        def recording(task):
            steps, answer = task(), None
            while True:
                try:
                    call = steps.send(answer)
                except StopIteration as end:
                    return end.value
                self.calls.setdefault(call.kernel, call)
                answer = yield call

        return [run_task(partial(recording, task)) for task in tasks]


@pytest.mark.long
def test_every_program_lowers_for_cuda_without_host_callbacks():
    recorder = Recorder()
    (solution,) = solve_all([Setup.of("st-matthew", None, False).problem()], runner=recorder)
    draw(solution, 1, Schedule(5, 5, 0.8, 1), runner=recorder)
    assert set(recorder.calls) == {GRADIENT, DESCENT, DERIVED, NUTS}

    for call in recorder.calls.values():
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct((8, *a.shape), a.dtype), call.args)
        exported = jax.export.export(vectorise(call, jax.devices()[:1]), platforms=["cuda"])(
            *shapes
        )
        # A gradient has no loop at all. A descent and a chain loop without the host.
        if call.kernel is not DERIVED:
            assert ("stablehlo.while" in exported.mlir_module()) == (call.kernel is not GRADIENT)
        assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


def test_tasks_and_results_survive_the_trip_to_another_process():
    class Pickling(ThreadPoolExecutor):
        def submit(self, *job):
            function, *args = pickle.loads(pickle.dumps(job))
            return super().submit(lambda: pickle.loads(pickle.dumps(function(*args))))

    with Pickling() as executor:
        runner = Runner(executor=executor)
        (solution,) = solve_all([level_model(INDEX)], runner=runner)
        draws = draw(solution, 1, Schedule(5, 5, 0.8, 1), runner=runner)
    assert solution.converged
    assert np.array_equal(draws.values, draw(solution, 1, Schedule(5, 5, 0.8, 1)).values)


@pytest.fixture
def batches(monkeypatch):
    """The number of calls that each run of a vectorised program answered."""
    sizes, real = [], Lanes.answer
    monkeypatch.setattr(Lanes, "answer", lambda s, own: sizes.append(len(own)) or real(s, own))
    return sizes


DOUBLE = Kernel(lambda _: lambda x: 2 * x)


def doubled(value):
    return float(answer(Call(DOUBLE, None, (np.array(float(value)),))))


def test_the_tasks_of_several_studies_make_one_batch(batches):
    def study(first, count):
        return Runner().map([partial(doubled, first + i) for i in range(count)])

    studies = [partial(study, 10, 3), partial(study, 20, 1), partial(study, 30, 4)]
    found = Runner(vectorised=True).map(studies, tasks_within=8)
    assert found == [[20, 22, 24], [40], [60, 62, 64, 66]]
    assert batches == [8]


@pytest.mark.parametrize("vectorised", [False, True])
@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_error_in_one_task_stops_the_others(vectorised, error, monkeypatch):
    def endless():
        while True:
            answer(Call(DOUBLE, level_model(INDEX), (np.array(1.0),)))

    def failing():
        raise error("the cause")

    monkeypatch.setattr(runtime, "cores", lambda: 2)
    with pytest.raises(error, match="the cause"):
        Runner(vectorised=vectorised).map([endless, failing])


@pytest.mark.parametrize("runner", [Runner(vectorised=True), Runner(vectorised=False)])
def test_any_number_of_rows_comes_back_in_order(runner):
    problem = level_model(INDEX)
    points = [np.random.default_rng(n).normal(size=(n, 7)) for n in (1, 3, 64, 150)]
    tasks = [partial(at_points, DERIVED, problem, own, problem.data) for own in points]
    for own, found in zip(points, runner.run(tasks), strict=True):
        assert found["mmb"] == pytest.approx(np.exp(own[:, :1] + own[:, 1:]), rel=1e-14)
    assert np.array_equal(runner.run(tasks[-1:])[0]["mmb"], found["mmb"])  # on spare cores


def test_the_direction_in_one_pass_is_that_of_optax():
    method, rng = lbfgs._optax()[0], np.random.default_rng(1)
    memory, curvature = method.init(np.zeros(50)), np.linspace(1, 30, 50)
    update, in_one_pass = jax.jit(method.update), jax.jit(lbfgs._in_one_pass)
    for step in range(45):  # beyond the length of the memory
        w = rng.normal(size=50) if step != 7 else memory.params  # a step that is left out
        ascent, memory = update(curvature * w, memory, w)
        np.testing.assert_allclose(in_one_pass(curvature * w, memory), ascent, 1e-9, 1e-12)
