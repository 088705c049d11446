"""A quick draw from the differential sweep; scripts/sweep.py makes a long one."""

import pytest
import routes
import sweep

SMALL = {n: weight for n, weight in sweep.SIZES.items() if n < 1000}


@pytest.mark.parametrize("first", range(0, 160, 40))
def test_no_answer_is_silently_wrong(first):
    verdicts, taken = zip(*(sweep.check(first + i, SMALL) for i in range(40)), strict=True)
    assert "warned" not in verdicts
    assert verdicts.count("refused") <= 3
    assert set().union(*taken) == set(routes.ROUTES)


def test_draws_of_a_smooth_vector_field_at_close_times():
    assert sweep.check(5660, sweep.SIZES | sweep.LARGE)[0] == "right"


@pytest.mark.slow
@pytest.mark.parametrize("seed", [439, 764, 1576])
def test_what_near_rows_miss_is_measured_on_enough_draws(seed):
    """Sixteen draws would let a prediction's spread, or a mean left out, miss its 1%."""
    assert sweep.check(seed, sweep.SIZES | sweep.LARGE)[0] == "right"
