import importlib
import sys
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.config import persistent_cache_min_compile_time_secs

from crabjax.inference.execution import programs
from crabjax.inference.execution.xla_cpu import executable_for, first_result
from crabjax.inference.solve import evaluate, solve_all
from tests.inference.toys import level_model, toy

SOURCE = """
import jax.numpy as jnp
traces = []
def terms(x, data):
    traces.append(1)
    return jnp.array([{factor} * x.sum()])
"""


def compile_for(platform, function, args):
    return first_result(executable_for(platform, function, args))


def test_phases_and_peels_trace_the_objective_once():
    full, traces = level_model([1.0, 1.4, 0.7, 2.0]), []

    def counted(x, data):
        traces.append(1)
        return full.terms(x, data)

    problem = replace(full, key="counted", terms=counted)
    solutions = solve_all([problem, problem.peel(problem, 1), problem.peel(problem, 2)])
    assert all(solution.converged for solution in solutions)
    assert len(traces) == 1


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    """Evaluates a Problem from a module on disk, with nothing left in memory."""
    monkeypatch.setenv("CRABJAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(factor):
        (tmp_path / "own_model.py").write_text(SOURCE.format(factor=factor))
        sys.modules.pop("own_model", None)
        importlib.invalidate_caches()
        module = importlib.import_module("own_model")
        monkeypatch.setattr(programs, "_compiled", {})
        point = evaluate(toy(module.terms, [1, 2], key="own", term_names=("all",)))
        return point.objective, len(module.traces)

    return run


def test_a_stored_trace_is_reused_until_the_code_changes(new_process):
    assert new_process(factor=2) == (6, 1)
    assert new_process(factor=2) == (6, 0)
    assert new_process(factor=5) == (15, 1)


def test_a_damaged_trace_is_made_again(new_process, tmp_path):
    new_process(factor=2)
    for file in (tmp_path / "cache" / "programs").iterdir():
        file.write_bytes(file.read_bytes()[:200])
    assert new_process(factor=2) == (6, 1)


def test_a_stored_program_is_not_run_on_another_processor(new_process, monkeypatch):
    with persistent_cache_min_compile_time_secs(0):  # JAX's own cache would serve the second
        new_process(factor=2)
        monkeypatch.setattr(programs, "processor", lambda: "another")
        assert new_process(factor=2) == (6, 1)
        assert new_process(factor=2) == (6, 0)


def test_the_settings_for_a_cpu_can_be_switched_off(monkeypatch):
    monkeypatch.setenv("CRABJAX_PLAIN_XLA", "1")
    executable = executable_for("cpu", jnp.square, (np.arange(3.0),))
    assert executable(np.arange(3.0))[0].tolist() == [0, 1, 4]
    assert "xla_cpu_small_call" not in executable.as_text()


def test_a_program_with_unused_or_empty_arguments_compiles():
    arguments = (np.arange(3.0), {"unused": np.ones(2), "empty": np.ones((0, 2)), "n": np.array(2)})
    program = compile_for("cpu", lambda x, data: x * data["n"] + data["empty"].sum(), arguments)
    assert program(*arguments).tolist() == [0, 2, 4]


def test_a_program_that_calls_lapack_compiles():
    matrix = np.diag([4.0, 9.0])
    assert np.array_equal(compile_for("cpu", jnp.linalg.cholesky, (matrix,))(matrix), matrix**0.5)
