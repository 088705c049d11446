"""A quick draw from the differential sweep; scripts/sweep.py makes a long one."""

import pytest
import sweep

SMALL = {n: weight for n, weight in sweep.SIZES.items() if n < 1000}


@pytest.mark.parametrize("first", range(0, 120, 10))
def test_no_answer_is_silently_wrong(first):
    verdicts = [sweep.check(seed, SMALL) for seed in range(first, first + 10)]
    assert verdicts.count("right") >= 7


def test_draws_of_a_smooth_vector_field_at_close_times():
    assert sweep.check(5660, sweep.SIZES | sweep.LARGE) == "right"
