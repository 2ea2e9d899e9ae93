"""Whether a track record is one that calibrated forecasts could well have."""

from functools import lru_cache

import numpy as np
from scipy.special import bdtrc

from craft_stream.arrays import Ints
from craft_stream.model.monitoring import hedge_record
from craft_stream.model.monitoring.counters import BREACHES_99, INSIDE_90, SCORED, SPAN, WELL_INSIDE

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


def verdict(sums: list[list[float]], hedge_sums: Ints | None = None) -> tuple[str, str]:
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
    if hedge_sums is not None:
        least, reason = min([(least, reason), *_hedge_findings(hedge_sums)])
    return "failed" if least < ALARM else "warning" if reason else "ok", reason


@lru_cache(maxsize=4)
def _hedge_thresholds(window: int) -> Ints:
    """The least count worth testing: (finding, step, outcomes scored)."""
    scored = np.arange(SPAN + 1)
    trials = scored // np.arange(1, window + 1)[:, None]
    thresholds = []
    for _, chance, _ in _HEDGE_FINDINGS:
        tails = bdtrc(np.minimum(scored[:, None], scored), scored, chance)
        usual = (tails * _N_HEDGES >= WARNING).sum(axis=0)[trials]
        thresholds.append(-(-(usual + 1) * scored // np.maximum(trials, 1)))
    return np.maximum(thresholds, 1)


def _hedge_findings(sums: Ints) -> list[tuple[float, str]]:
    """Each chance is multiplied by the number of hedges (Bonferroni)."""
    found, steps = [], np.arange(len(sums))[:, None]
    scored = sums[..., hedge_record.SCORED]
    thresholds = _hedge_thresholds(len(sums))[:, steps, scored]
    for step, hedge, which in np.argwhere(sums[..., 1:] >= thresholds.transpose(1, 2, 0)).tolist():
        counter, probability, finding = _HEDGE_FINDINGS[which]
        count, outcomes = int(sums[step, hedge, counter]), int(scored[step, hedge])
        trials = outcomes // (step + 1)
        chance = _N_HEDGES * _chance_of_at_least(count * trials // outcomes, trials, probability)
        what = finding.format(hedge_record.HEDGES[hedge], count / outcomes)
        if chance < WARNING:
            found.append((chance, f"{what} of the last {outcomes} outcomes at horizon {step + 1}"))
    return found
