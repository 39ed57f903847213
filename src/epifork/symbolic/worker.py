"""The process that does the symbolic work: `python -m epifork.symbolic.worker`.

It reads one pickled (model, seconds) from standard input, and leaves as soon as that input closes. It writes messages,
each a length and a pickled (kind, task, content): "tasks" once, then "result", and "done" or "failed" for each task.
"""

from __future__ import annotations

import _thread
import gc
import os
import pickle
import signal
import sys
import threading
import time
from importlib import import_module
from typing import Any, BinaryIO

from epifork.model.model import Model
from epifork.symbolic.budget import GREETING


class _TooSlow(BaseException):
    """Not an Exception, so that no library swallows it."""


class Runner:
    """Gives each task its share of the time, and then divides what is left among those that were stopped."""

    def __init__(self, output: BinaryIO, deadline: float) -> None:
        self.output, self.deadline = output, deadline
        self.stop_at: float | None = None
        self.sent: dict[str, int] = {}
        self.closed = threading.Event()
        signal.signal(signal.SIGINT, self._interrupt)
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        while not self.closed.wait(0.02):
            if time.process_time() > self.deadline + 0.1:
                os._exit(0)
            if (stop_at := self.stop_at) is not None and time.process_time() > stop_at:
                _thread.interrupt_main()  # unlike an alarm, this works on Windows

    def close(self) -> None:
        self.closed.set()

    def _interrupt(self, *_: Any) -> None:
        if self.stop_at is not None and time.process_time() > self.stop_at:
            self.stop_at = None
            raise _TooSlow

    def send(self, *message: Any) -> None:
        data = pickle.dumps(message)
        self.output.write(len(data).to_bytes(8, "little") + data)
        self.output.flush()

    def run(self, model: Model) -> None:
        from epifork.symbolic.tasks import Work

        # Only now: on Windows a pending read of standard input can block the loading of libraries.
        threading.Thread(target=_leave_with_parent, daemon=True).start()
        work = Work(model)
        tasks, budget = work.tasks(), self.deadline - time.process_time()
        self.send("tasks", "", [task.name for task in tasks])
        stopped = [task for task in tasks if not self.attempt(task, task.share * budget)]
        for place, task in enumerate(stopped):
            work.stalled.clear()
            self.attempt(task, (self.deadline - time.process_time()) / min(2, len(stopped) - place))

    def attempt(self, task: Any, seconds: float) -> bool:
        from epifork.symbolic.algebra import NoClosedForm
        from epifork.symbolic.tasks import Blocked

        stop_at = time.process_time() + seconds
        try:
            try:
                self.stop_at = stop_at
                for count, result in enumerate(task.run(), 1):
                    self.stop_at = None  # a message is never cut short
                    if count > self.sent.get(task.name, 0):
                        self.sent[task.name] = count
                        self.send("result", task.name, result)
                    self.stop_at = stop_at
            finally:
                self.stop_at = None
        except (_TooSlow, Blocked):
            return False
        except NoClosedForm as failure:
            self.send("failed", task.name, str(failure))
        except Exception as failure:  # SymPy fails in many ways, and the other tasks must go on
            self.send("failed", task.name, f"the algebra failed ({type(failure).__name__})")
        else:
            self.send("done", task.name, None)
        return True


def _leave_with_parent() -> None:
    while os.read(0, 1):
        pass
    os._exit(0)


def main() -> None:
    gc.set_threshold(100_000)  # SymPy makes many objects and few cycles
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    output, sys.stdout = sys.stdout.buffer, sys.stderr
    model, seconds = pickle.load(sys.stdin.buffer)
    output.write(GREETING)
    import_module("epifork.symbolic.tasks")  # loading SymPy is not part of the budget: it can be slow on a first run
    runner = Runner(output, time.process_time() + seconds)
    runner.run(model)
    os._exit(0)  # at once: tearing SymPy down takes a noticeable time


if __name__ == "__main__":
    main()
