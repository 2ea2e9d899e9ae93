"""Answers to questions about one forecast. They run off the event loop."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.gateway.refusal import Refusal
from craft_stream.portfolios.stored import PortfolioSet
from craft_stream.protocol import limits
from craft_stream.protocol.encoding import encode
from craft_stream.protocol.positions import Portfolio
from craft_stream.protocol.requests import (
    GetAnalogs,
    GetCorrelation,
    GetProbability,
    GetScenarios,
    GetStress,
    GetTrade,
    Question,
)

if TYPE_CHECKING:
    from craft_stream.model.forecast import Forecast

Message = dict[str, Any]

_NUMBER_BYTES = 26  # the longest that a double and its punctuation get in JSON
_PART_BYTES = 2**18  # small enough that encoding one never holds the interpreter for long


def answer(
    header: Message,
    question: Question,
    forecast: "Forecast",
    stored: PortfolioSet,
    own: Mapping[str, Portfolio],
    max_bytes: int,
) -> Iterator[bytes]:
    """The messages that answer ``question``, each made when it is asked for."""
    for part in _answer(question, forecast, stored, own):
        yield within_limit(header | part, max_bytes)


def _answer(
    question: Question, forecast: "Forecast", stored: PortfolioSet, own: Mapping[str, Portfolio]
) -> Iterator[Message]:
    from craft_stream.gateway.stream import on_paths

    match question:
        case GetScenarios():
            chosen = on_paths.narrowed(forecast, question.symbols, question.horizons)
            on_paths.check_path_count(chosen, question.count)
            yield from _scenarios(question, chosen)
        case GetCorrelation():
            chosen = on_paths.narrowed(forecast, question.symbols)
            axes = {"horizon": question.horizon, "symbols": chosen.symbols}
            yield from _in_parts(axes, matrix=chosen.correlation(question.horizon))
        case GetAnalogs():
            chosen = on_paths.narrowed(forecast, question.symbols)
            analogs = chosen.analogs(question.count)
            yield {"symbols": chosen.symbols, "horizons": chosen.horizons, "analogs": analogs}
        case GetProbability():
            yield on_paths.probability(question, forecast)
        case GetStress():
            yield on_paths.stress(question, forecast, stored, own)
        case GetTrade():
            yield on_paths.trade(question, forecast, stored, own)
        case _:
            yield {"table": forecast.correspondence()}


def within_limit(message: Message, max_bytes: int) -> bytes:
    if len(encoded := encode(message)) > max_bytes:
        advice = "ask for less, or raise max_bytes"
        raise Refusal("too_large", f"the answer would be larger than a message may be: {advice}")
    return encoded


def values_needed(question: Question, forecast: "Forecast") -> int:
    """How many numbers an answer holds in memory. The full set counts as the most allowed."""
    if not isinstance(question, GetScenarios | GetCorrelation | GetAnalogs):
        return 0
    n_symbols = len(question.symbols or forecast.symbols)
    if isinstance(question, GetCorrelation):
        return min(n_symbols**2, limits.SCENARIO_VALUES)
    if question.count is None:
        return limits.SCENARIO_VALUES
    horizons = question.horizons if isinstance(question, GetScenarios) else ()
    each = n_symbols * len(horizons or forecast.horizons)
    if question.count > (most := limits.SCENARIO_VALUES // each):
        raise Refusal(
            "too_large",
            f"these symbols and horizons allow at most {most:,} {question.type} per request",
        )
    return question.count * each


def _scenarios(question: GetScenarios, forecast: "Forecast") -> Iterator[Message]:
    prices = question.values == "prices"
    if question.count is None:
        paths, weights = forecast.paths(prices=prices)
    else:
        paths = forecast.scenarios(question.count, seed=question.seed, prices=prices)
        weights = np.full(question.count, 1 / question.count)
    axes = {
        "values": question.values,
        "symbols": forecast.symbols,
        "horizons": forecast.horizons,
        "last": forecast.last,
    }
    yield from _in_parts(axes, paths=paths, weights=weights)


def _in_parts(axes: Message, **arrays: Floats) -> Iterator[Message]:
    """Split along the first axis, which the arrays have in common."""
    length = len(next(iter(arrays.values())))
    row_bytes = _NUMBER_BYTES * sum(array[0].size for array in arrays.values())
    step = max(1, _PART_BYTES // row_bytes)
    starts = range(0, length, step)
    for part, start in enumerate(starts, 1):
        slices = {name: array[start : start + step] for name, array in arrays.items()}
        yield axes | {"part": part, "parts": len(starts)} | slices
