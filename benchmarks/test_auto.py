"""The cost of leaving the form of the noise open."""

from conftest import best_time
from workloads import workload

import markovgls as mg

RED = mg.Exponential(5.0) + mg.White(1.0)


def test_auto(table):
    def call(n, cov):
        y, X, t = workload(n, "regular", p=2, cov=RED)
        return lambda: mg.fit(y, X, cov, t, estimate="reml").conf_int()

    ours, one, _ = table.alternate(call(1000, "auto"), call(1000, RED), 30)
    table.within('`cov="auto"`, n = 1,000', ours, "one REML fit", one, 25)
    table.within("the same, n = 10,000", best_time(call(10_000, "auto"))[0], "that", ours, 10)
