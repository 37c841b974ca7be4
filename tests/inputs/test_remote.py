"""Calls through executors, and through a real Dask cluster on the loopback interface."""

import multiprocessing
import os
import sys
import threading
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import fwcli
from experiments.bench.cluster import running
from fwcli.cli.main import main
from fwcli.inputs import remote
from fwcli.problems.custom import hidden_atoms

SQUARE, SHORT = [[0, 1], [0, 1]], {"objective_calls": 160}

# Kills the process named in a file at the 40th call of whichever worker gets there first.
SABOTEUR = """
import os
from beside import TARGET
calls = []
def objective(atoms, weights):
    calls.append(1)
    if len(calls) == 40 and os.path.exists(ORDER):
        victim = int(open(ORDER).read()) or os.getpid()
        os.remove(ORDER)
        os.kill(victim, 9)
    return (weights @ atoms[:, 0] - TARGET) ** 2 + weights @ (atoms[:, 0] - 0.5) ** 4
ORDER = {order!r}
"""


def simulation(atoms, weights, seed):
    return hidden_atoms(atoms, weights) * (1 + seed / 2**32)


def same(first, second):
    numbers = [(r.atoms.tolist(), r.weights.tolist(), r.objective) for r in (first, second)]
    return numbers[0] == numbers[1] and first.objective_calls == second.objective_calls


class Inline:
    """An executor whose every task is run by `work`, at once."""

    def __init__(self, work):
        self.work, self.tasks = work, []

    def submit(self, function, *arguments):
        self.tasks.append(arguments)
        future = Future()
        try:
            future.set_result(self.work(len(self.tasks), lambda: function(*arguments)))
        except OSError as error:
            future.set_exception(error)
        return future


@pytest.fixture(scope="module")
def alone():
    return fwcli.minimize(simulation, SQUARE, stop=SHORT)


def test_threads_change_no_number_and_take_a_function_that_does_not_pickle(alone):
    lock, threads = threading.Lock(), set()

    def locked(atoms, weights, seed):
        with lock:
            threads.add(threading.get_ident())
            return simulation(atoms, weights, seed)

    with ThreadPoolExecutor(3) as pool:
        assert same(fwcli.minimize(locked, SQUARE, stop=SHORT, executor=pool), alone)
        assert pool.submit(abs, -1).result() == 1  # it is still the user's
    assert threads and threading.get_ident() not in threads
    with pytest.raises(fwcli.InputError, match="cannot be sent"):
        fwcli.minimize(locked, SQUARE, executor=Inline(None))


def test_a_process_pool_takes_a_lambda_and_reports_its_faults(alone):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = lambda a, w, seed: hidden_atoms(a, w) * (1 + seed / 2**32)  # noqa: E731
        assert same(fwcli.minimize(there, SQUARE, stop=SHORT, executor=pool), alone)
        with pytest.raises(fwcli.RunError, match="raised ZeroDivisionError") as caught:
            fwcli.minimize(lambda a, w: 1 / (len(a) - 9), SQUARE, executor=pool)
        assert len(caught.value.measure) == 9
        with pytest.raises(fwcli.RunError, match="takes no more calls") as caught:
            fwcli.minimize(lambda a, w: os._exit(1) if len(a) == 9 else w[0], SQUARE, executor=pool)


def test_a_program_runs_through_an_executor():
    command = [sys.executable, "-S", "-c", "import sys\nfor _ in sys.stdin: print(2.5, flush=True)"]
    with ThreadPoolExecutor(2) as pool:
        result = fwcli.minimize(command, [0, 1], stop={"objective_calls": 20}, executor=pool)
    assert result.objective == 2.5


def test_lost_calls_are_made_again_unless_they_are_always_lost(alone):
    def flaky(number, task):
        if number % 50 == 7:
            raise OSError("connection reset")
        return task()

    assert same(fwcli.minimize(simulation, SQUARE, stop=SHORT, executor=Inline(flaky)), alone)
    with pytest.raises(fwcli.RunError, match="lost 3 times.*connection reset"):
        fwcli.minimize(simulation, SQUARE, executor=Inline(lambda _, task: flaky(7, task)))


def test_a_large_objective_goes_only_to_a_worker_that_lacks_it(alone):
    data = np.zeros(remote.SMALL)
    executor = Inline(lambda _, task: task())
    heavy = lambda a, w, seed: simulation(a, w, seed) + data[0]  # noqa: E731
    assert same(fwcli.minimize(heavy, SQUARE, stop=SHORT, executor=executor), alone)
    assert sum(opener is not None for _, opener, *_ in executor.tasks) == 1


@pytest.mark.parametrize(("executor", "said"), [(3, "Executor"), ("cluster", "neither an address")])
def test_what_is_no_executor_is_refused(executor, said):
    if isinstance(executor, str):
        pytest.importorskip("distributed")
    with pytest.raises(fwcli.InputError, match=said):
        fwcli.minimize(simulation, SQUARE, executor=executor)


def test_a_killed_dask_worker_changes_no_digit_and_a_lost_scheduler_leaves_a_checkpoint(
    tmp_path, monkeypatch
):
    pytest.importorskip("distributed")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    order = tmp_path / "order"
    Path("cluster").mkdir()  # the workers start there, and cannot import the user's files
    Path("beside.py").write_text("TARGET = 0.3")
    Path("own.py").write_text(SABOTEUR.format(order=str(order)))

    def run(into, *words):
        words += "problem.objective=own.py:objective", "problem.bounds=[0,1]", "plots=false"
        limit = "stop.objective_calls=200"
        return main(["run", "problem=custom", limit, f"hydra.run.dir={into}", *words])

    with running(tmp_path / "cluster", workers=2) as cluster:
        order.write_text("0")
        assert run("worker", f"problem.scheduler={cluster.address}") == 0
        assert sorted(process.poll() or 0 for process in cluster.processes) == [-9, 0, 0]
        order.write_text(str(cluster.processes[0].pid))
        assert run("scheduler", f"problem.scheduler={cluster.file}") == 1
    assert "scheduler" in Path("scheduler/summary.json").read_text().partition('"error"')[2][:40]
    assert main(["resume", "scheduler", "problem.scheduler=null"]) == 0
    assert run("alone") == 0
    assert same(fwcli.load("worker"), fwcli.load("alone"))
    assert same(fwcli.load("scheduler"), fwcli.load("alone"))
