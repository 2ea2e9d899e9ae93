"""Answers to questions about one forecast. They run off the event loop."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.gateway.refusal import Refusal
from craft_stream.gateway.stream.selection import positions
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
) -> Iterator[bytes]:
    """The messages that answer ``question``, each made when it is asked for."""
    from craft_stream.gateway.stream import on_paths

    match question:
        case GetScenarios():
            yield from _scenarios(header, question, forecast)
        case GetCorrelation():
            columns = positions("symbol", question.symbols, forecast.symbols)
            matrix = forecast.correlation(question.horizon)[np.ix_(columns, columns)]
            symbols = question.symbols or forecast.symbols
            yield from _in_parts(
                header | {"horizon": question.horizon, "symbols": symbols}, matrix=matrix
            )
        case GetAnalogs():
            axes = {"symbols": forecast.symbols, "horizons": forecast.horizons}
            yield within_limit(header | axes | {"analogs": forecast.analogs(question.count)})
        case GetProbability():
            yield within_limit(header | on_paths.probability(question, forecast))
        case GetStress():
            yield within_limit(header | on_paths.stress(question, forecast, stored, own))
        case GetTrade():
            yield within_limit(header | on_paths.trade(question, forecast, stored, own))
        case _:
            yield within_limit(header | {"table": forecast.correspondence()})


def within_limit(message: Message) -> bytes:
    if len(encoded := encode(message)) > limits.MESSAGE_BYTES:
        raise Refusal("too_large", "the answer would be larger than a message may be: ask for less")
    return encoded


def values_needed(question: Question, forecast: "Forecast") -> int:
    """How many numbers an answer holds in memory. The full set counts as the most allowed."""
    if not isinstance(question, GetScenarios):
        return 0
    if question.count is None:
        return limits.SCENARIO_VALUES
    if question.count * forecast.mean.size > limits.SCENARIO_VALUES:
        most = limits.SCENARIO_VALUES // forecast.mean.size
        raise Refusal("too_large", f"this panel allows at most {most:,} scenarios per request")
    return question.count * forecast.mean.size


def _scenarios(header: Message, question: GetScenarios, forecast: "Forecast") -> Iterator[bytes]:
    rows = positions("horizon", question.horizons, forecast.horizons)
    columns = positions("symbol", question.symbols, forecast.symbols)
    prices = question.values == "prices"
    if question.count is None:
        paths, weights = forecast.paths(prices=prices)
    else:
        paths = forecast.scenarios(question.count, seed=question.seed, prices=prices)
        weights = np.full(question.count, 1 / question.count)
    if question.horizons or question.symbols:
        paths = paths.take(rows, axis=1).take(columns, axis=2)
    if paths.size > limits.SCENARIO_VALUES:
        raise Refusal("too_large", "the full set is too large: choose symbols, horizons or a count")
    header = header | {
        "values": question.values,
        "symbols": question.symbols or forecast.symbols,
        "horizons": question.horizons or forecast.horizons,
        "last": forecast.last[columns],
    }
    yield from _in_parts(header, paths=paths, weights=weights)


def _in_parts(header: Message, **arrays: Floats) -> Iterator[bytes]:
    """Split along the first axis, which the arrays have in common."""
    length = len(next(iter(arrays.values())))
    row_bytes = _NUMBER_BYTES * sum(array[0].size for array in arrays.values())
    step = max(1, _PART_BYTES // row_bytes)
    starts = range(0, length, step)
    for part, start in enumerate(starts, 1):
        slices = {name: array[start : start + step] for name, array in arrays.items()}
        yield within_limit(header | {"part": part, "parts": len(starts)} | slices)
