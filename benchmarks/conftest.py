"""Collects ratios between calls timed in one run, and prints them beside their targets."""

import gc
import math
import time
from pathlib import Path

import pytest

ROWS = []


def best_time(call, budget=1.0, most=2000):
    """The fastest of repeated calls, and what the call returned."""
    time.sleep(0.3)  # lets the busy-waiting threads of an earlier BLAS call go to sleep
    times, start = [], time.perf_counter()
    while len(times) < min(2, most) or (time.perf_counter() - start < budget and len(times) < most):
        before = time.perf_counter()
        value = call()
        times.append(time.perf_counter() - before)
    return min(times), value


def seconds(value):
    unit, factor = next((u, f) for u, f in (("s", 1), ("ms", 1e3), ("µs", 1e6)) if value * f >= 1)
    return f"{value * factor:.3g} {unit}"


def resident(field):
    status = Path("/proc/self/status").read_text()
    return int(status.split(f"{field}:")[1].split()[0]) / 1024


class Table:
    def __init__(self, benchmark):
        self.benchmark = benchmark

    def time(self, call, budget=1.5):
        """The test's main measurement, which pytest-benchmark also keeps."""
        time.sleep(0.3)
        start, rounds = time.perf_counter(), 1
        if budget:
            call()
            rounds = min(max(math.ceil(budget / (time.perf_counter() - start)), 2), 2000)
        value = self.benchmark.pedantic(call, rounds=rounds)
        return self.benchmark.stats.stats.min, value

    def alternate(self, call, other, rounds):
        """The fastest time of each of two calls that take turns, and so meet the same noise.

        Each runs twice a turn, so that it finds its code and data in the cache the second time.
        """
        times = []

        def setup():
            for _ in range(2):
                start = time.perf_counter()
                other()
                times.append(time.perf_counter() - start)
            call()

        time.sleep(0.3)
        value = self.benchmark.pedantic(call, setup=setup, rounds=rounds)
        return self.benchmark.stats.stats.min, min(times), value

    def add(self, work, ours, beside, figure, goal, limits, met):
        """`limits` are the target, and perhaps a tighter mark that tuning aims for."""
        verdicts = [goal.format(x) + ("" if met(x) else " **missed**") for x in limits]
        ROWS.append((work, ours, beside, figure, "; aim ".join(verdicts)))

    def faster(self, work, ours, peer, theirs, *limits):
        ratio, beside = theirs / ours, f"{peer}, {seconds(theirs)}"
        figure = f"{ratio:,.0f}× faster" if ratio >= 100 else f"{ratio:.1f}× faster"
        self.add(work, seconds(ours), beside, figure, "≥ {:,}×", limits, lambda x: ratio >= x)

    def within(self, work, ours, other, theirs, *limits):
        ratio, beside = ours / theirs, f"{other}, {seconds(theirs)}"
        figure = f"{ratio:.2f}× its time"
        self.add(work, seconds(ours), beside, figure, "≤ {}×", limits, lambda x: ratio <= x)

    def count(self, work, count, most):
        self.add(work, "", "", f"{count}", "≤ {}", [most], lambda x: count <= x)

    def memory(self, work, call, target):
        """Growth of the resident set at its peak, in MB; measured on Linux only."""
        if not Path("/proc/self/clear_refs").exists():
            return
        gc.collect()
        Path("/proc/self/clear_refs").write_text("5")
        before = resident("VmRSS")
        call()
        growth = resident("VmHWM") - before
        figure = f"{growth:,.0f} MB more"
        self.add(work, "", "its inputs", figure, "≤ {:,} MB", [target], lambda x: growth <= x)


@pytest.fixture
def table(benchmark):
    return Table(benchmark)


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("ratios")
    for row in [("Work", "Time", "Beside", "Ratio", "Target"), ("---",) * 5, *ROWS]:
        terminalreporter.write_line(f"| {' | '.join(row)} |")
