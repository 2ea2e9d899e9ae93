"""Whether a track record is one that calibrated forecasts could well have."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.special import bdtrc

from craft_stream.arrays import Ints
from craft_stream.model.monitoring import hedge_record
from craft_stream.model.monitoring.counters import BREACHES_99, INSIDE_90, SCORED, WELL_INSIDE

FEWEST = 50
ALARM = 1e-4
"""A count this unlikely fails calibration. It is where the Basel traffic light turns red."""
WARNING = 5e-3

_FINDINGS = (
    (0.01, "the 99% VaR was breached by {:.1%}"),
    (0.1, "the 90% interval missed {:.1%}"),
    (0.9, "the 90% interval is too wide: it held {:.1%}"),
)
_HEDGE_FINDINGS = (
    (hedge_record.BREACHES, 0.02, "the {} hedge's 1% tails were breached by {:.1%}"),
    (hedge_record.WELL_INSIDE, 0.9, "the {} hedge's 90% interval is too wide: it held {:.1%}"),
)
_N_HEDGES = len(hedge_record.HEDGES)


@lru_cache(maxsize=1024)
def _chance_of_at_least(events: int, trials: int, probability: float) -> float:
    return float(bdtrc(min(events, trials) - 1, trials, probability))


@lru_cache(maxsize=1024)
def _unremarkable(trials: int) -> tuple[float, ...]:
    """For each finding, the share of the trials up to which it is not worth testing."""
    chances = bdtrc(np.arange(trials)[:, None], trials, [chance for chance, _ in _FINDINGS])
    return tuple((((chances >= WARNING).sum(axis=0) + 0.99) / max(trials, 1)).tolist())


def verdict(sums: list[list[float]], hedges: tuple[Ints, Ints] | None = None) -> tuple[str, str]:
    """Binomial tests at each horizon h, on one trial in h, since the outcomes overlap.

    They are Kupiec's (1995) test of coverage, made exact. A bar is one trial
    however many symbols it has, for they may all move as one.
    """
    if sums[0][SCORED] < FEWEST:
        return "too_early", f"{sums[0][SCORED]:.0f} of {FEWEST} forecasts scored"
    least, reason = WARNING, ""
    for horizon, row in enumerate(sums, 1):
        scored = row[SCORED]
        # Neither a tie with a bound nor an unchanged price proves excess width.
        counts = row[BREACHES_99], scored - row[INSIDE_90], row[WELL_INSIDE]
        trials = int(scored) // horizon
        breaches, misses, hits = _unremarkable(trials)
        if (
            counts[0] <= breaches * scored
            and counts[1] <= misses * scored
            and counts[2] <= hits * scored
        ):
            continue
        for count, (probability, finding) in zip(counts, _FINDINGS, strict=True):
            if count > probability * scored:
                chance = _chance_of_at_least(int(count * trials / scored), trials, probability)
                if chance < least:
                    where = f"of the last {scored:.0f} outcomes at horizon {horizon}"
                    least, reason = chance, f"{finding.format(count / scored)} {where}"
    if hedges:
        least, reason = min([(least, reason), *_hedge_findings(*hedges)])
    return "failed" if least < ALARM else "warning" if reason else "ok", reason


def _hedge_findings(sums: Ints, steps: Ints) -> Iterator[tuple[float, str]]:
    """Each chance is multiplied by the number of hedges (Bonferroni)."""
    for horizon, rows in zip((steps + 1).tolist(), sums.tolist(), strict=True):
        for name, row in zip(hedge_record.HEDGES, rows, strict=True):
            scored = row[hedge_record.SCORED]
            for counter, probability, finding in _HEDGE_FINDINGS:
                if row[counter] <= probability * scored:
                    continue
                trials = scored // horizon
                chance = _chance_of_at_least(row[counter] * trials // scored, trials, probability)
                if _N_HEDGES * chance < WARNING:
                    where = f"of the last {scored} outcomes at horizon {horizon}"
                    yield (
                        _N_HEDGES * chance,
                        f"{finding.format(name, row[counter] / scored)} {where}",
                    )
