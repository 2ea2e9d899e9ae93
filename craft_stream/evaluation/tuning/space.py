"""The settings that are searched, and their ranges."""

from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution

from craft_stream.evaluation.study.origins import scored_horizons
from craft_stream.model.settings import ModelSettings


def longest_window(start: ModelSettings) -> int:
    room = (start.warmup - start.refit_lag) // 4
    return max(start.window, min(2 * start.window, start.window + 20, room, 250))


def search_space(start: ModelSettings) -> dict[str, BaseDistribution]:
    """Each range takes in the starting value. The window still reaches every scored horizon."""
    room = (start.warmup - start.refit_lag - 2 * longest_window(start)) // 2
    longest_segment = min(40, start.history // 2, room)

    def whole(key: str, low: int, high: int, log: bool = False) -> IntDistribution:
        value = getattr(start, key)
        return IntDistribution(min(low, value), max(high, value), log=log and value > 0)

    def real(key: str, low: float, high: float, log: bool = False) -> FloatDistribution:
        value = getattr(start, key)
        return FloatDistribution(min(low, value), max(high, value), log=log and value > 0)

    return {
        "window": whole("window", scored_horizons(start)[-1], longest_window(start)),
        "factors": whole("factors", 1, 4),
        "min_segment": whole("min_segment", 4, longest_segment, log=True),
        "regimes": whole("regimes", 2, 6),
        "min_support": whole("min_support", 5, 200, log=True),
        "shrinkage": real("shrinkage", 0.5, 500.0, log=True),
        "distance_weight": real("distance_weight", 0.0, 4.0),
    }
