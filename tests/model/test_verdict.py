import numpy as np
import pytest
from scipy.stats import binom

from craft_stream.model.monitoring.counters import BREACHES, INSIDE, N_COUNTERS, SCORED, WELL_INSIDE
from craft_stream.model.monitoring.coverage_tests import ALARM, WARNING, verdict


def record(scored, horizon):
    """Just as a calibrated forecast would have it."""
    sums = np.zeros((horizon, N_COUNTERS))
    sums[:, [SCORED, INSIDE + 1, WELL_INSIDE, BREACHES + 2]] = scored * np.array(
        [1, 0.9, 0.9, 0.01]
    )
    return sums


@pytest.mark.parametrize(("scored", "horizon"), [(50, 1), (137, 2), (500, 1), (500, 7)])
@pytest.mark.parametrize(
    ("mark", "chance"), [(BREACHES + 2, 0.01), (INSIDE + 1, 0.1), (WELL_INSIDE, 0.9)]
)
def test_every_count_gets_the_status_of_its_binomial_tail(scored, horizon, mark, chance):
    trials, counts = scored // horizon, np.arange(0, scored + 0.1, 0.5)
    tails = binom.sf(counts * trials // scored - 1, trials, chance)
    for count, tail in zip(counts, tails, strict=True):
        sums = record(scored, horizon)
        sums[-1, mark] = scored - count if mark == INSIDE + 1 else count
        expected = "failed" if tail < ALARM else "warning" if tail < WARNING else "ok"
        assert verdict(sums.tolist())[0] == expected
