"""How many threads to use, and a pool that runs tasks on them.

Tasks are fixed by the problem, never by the thread count, and their results come back in order:
that is what makes every answer independent of `threads`.
"""

from __future__ import annotations

import functools
import itertools
import math
import os
import sys
import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")
Range = tuple[int, int]
SLOW_TASK = 2e8  # operations, beyond which a task needs a way to interrupt it


def _read(*parts: str) -> str:
    with open(os.path.join(*parts)) as file:
        return file.read()


def _cgroup_quota(root: str, membership: str) -> float:
    """The tightest CPU quota on the way from this process's control group to the root."""
    quota = math.inf
    for line in [*membership.splitlines(), "0::/", "1:cpu:/"]:
        _, controllers, path = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        folders = path.split("/")
        mounts = {controllers, "cpu,cpuacct", "cpuacct,cpu", "cpu"} if controllers else {""}
        for mount, depth in itertools.product(mounts, range(len(folders) + 1)):
            try:
                text = " ".join(_read(root, mount, *folders[:depth], n) for n in names)
                allowed, period = map(int, text.split())
            except (OSError, ValueError):  # no such file, or "max"
                continue
            if allowed > 0:
                quota = min(quota, allowed / period)
    return quota


@functools.cache
def _own_quota() -> float:
    try:
        return _cgroup_quota("/sys/fs/cgroup", _read("/proc/self/cgroup"))
    except (OSError, ValueError):
        return math.inf


def default_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = math.ceil(min(cores or 1, _own_quota()))
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(count, int(asked)) if asked.isdecimal() and int(asked) > 0 else count


def split(start: int, stop: int, size: float) -> list[Range]:
    """Equal ranges of at most `size`; an even number of them, unless one will do."""
    count = math.ceil((stop - start) / max(size, 1))
    if count <= 1:
        return [(start, stop)] if stop > start else []
    count = min(count + count % 2, stop - start)
    edges = [start + (stop - start) * i // count for i in range(count + 1)]
    return list(itertools.pairwise(edges))


class _Pool:
    """Daemon threads, started when first needed."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self.lock = threading.Lock()
        self.idle = 0

    def submit(self, job: Callable[[], None]) -> None:
        with self.lock:
            if self.idle:
                self.idle -= 1
            else:
                threading.Thread(target=self._serve, name="markovgls", daemon=True).start()
        self.jobs.put(job)

    def _serve(self) -> None:
        while True:
            self.jobs.get()()
            with self.lock:
                self.idle += 1


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.reset)


def run(
    task: Callable[..., T],
    ranges: Sequence[tuple[Any, ...]],
    threads: int | None,
    cancelled: bytearray | None = None,
    slow: bool = False,
) -> list[T]:
    """``[task(*r) for r in ranges]`` on up to `threads` threads.

    The caller works too and meets Ctrl-C between tasks. If single tasks are `slow` it only waits,
    and on an interrupt sets ``cancelled[0]``, which the kernels watch.
    """
    workers = 1 if len(ranges) < 2 else min(threads or default_threads(), len(ranges))
    # Once the interpreter has begun to shut down, threads do not start, or never run again.
    if (workers == 1 and not slow) or sys.is_finalizing() or not threading.main_thread().is_alive():
        return [task(*arguments) for arguments in ranges]

    stop = bytearray(1) if cancelled is None else cancelled
    results: list[Any] = [None] * len(ranges)
    errors: dict[int, Exception] = {}
    numbers = itertools.count()
    finished: SimpleQueue[None] = SimpleQueue()

    def work() -> None:
        try:
            while not (stop[0] or errors) and (number := next(numbers)) < len(ranges):
                try:
                    results[number] = task(*ranges[number])
                except Exception as error:
                    errors[number] = error
        finally:
            finished.put(None)

    try:
        for _ in range(workers if slow else workers - 1):
            _pool.submit(work)
        if not slow:
            work()
        for _ in range(workers):
            finished.get()
    except BaseException:
        stop[0] = 1
        raise
    if errors:
        raise errors[min(errors)]
    return results


def interruptible(task: Callable[[], T], slow: bool) -> T:
    """One call that releases the GIL. If it is `slow`, Ctrl-C abandons it."""
    return run(task, [()], 1, slow=slow)[0]
