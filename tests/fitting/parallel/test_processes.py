"""Workers run the code that this process has now, and end when it does."""

import importlib
import os
import subprocess
import sys
import time

import psutil

from pymarked.fitting.parallel import processes
from pymarked.fitting.parallel.tasks import Task


def in_workers(function):
    (outcome,) = processes.each(function, [Task(0, 10)], workers=1, fresh=False)
    return outcome.result


def test_workers_follow_the_edits_of_a_notebook(tmp_path, monkeypatch):
    def process(_):
        return os.getpid()

    assert in_workers(process) == in_workers(process)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "my_rates.py").write_text("def rate(x): return x / 2")
    (tmp_path / "my_shapes.py").write_text("def shape(x): import my_rates; return my_rates.rate(x)")
    shapes, rates = map(importlib.import_module, ["my_shapes", "my_rates"])
    try:
        assert in_workers(shapes.shape) == 5
        (tmp_path / "my_rates.py").write_text("def rate(x): return x / 5\ndef new(x): return -x")
        importlib.reload(rates)
        assert (in_workers(shapes.shape), in_workers(rates.new)) == (2, -10)
        (tmp_path / "my_rates.py").write_text("half finished, and not reloaded")
        assert in_workers(rates.rate) == 2
    finally:
        del sys.modules["my_shapes"], sys.modules["my_rates"]


SCRIPT = """
import os, time
from pymarked.fitting.parallel.runner import Runner

def task(seconds):
    os.write(1, b"%d " % os.getpid() + os.linesep.encode())
    time.sleep(seconds)

Runner(2, progress=False).map(task, [600, 0], "One busy and one idle")
"""


def test_workers_end_when_their_parent_is_killed():
    with subprocess.Popen([sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE) as parent:
        workers = [psutil.Process(int(parent.stdout.readline())) for _ in range(2)]
        parent.kill()
        deadline = time.monotonic() + 30
        while (left := list(filter(lives, workers))) and time.monotonic() < deadline:
            time.sleep(0.1)
        for worker in left:
            worker.kill()
    assert not left


def lives(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
