"""Applying splits and dividends, so that raw prices teach what adjusted ones would."""

from typing import NamedTuple

import numpy as np

from craft_stream.market.actions import Action
from craft_stream.market.bars import LARGEST_PRICE, SMALLEST_PRICE, Bar
from craft_stream.market.times import format_time
from craft_stream.model.last_prices import LastPrices
from craft_stream.model.panel_model import PanelModel
from craft_stream.model.presets.adaptive import AdaptivePreset
from craft_stream.model.presets.corrections import row_to_repair
from craft_stream.model.settings import ModelSettings
from craft_stream.model.split_watch import SplitWatch
from craft_stream.model.universe import Universe


class Applied(NamedTuple):
    warnings: tuple[str, ...] = ()
    splits: tuple[tuple[str, float], ...] = ()
    was_repaired: bool = False


class Repair(NamedTuple):
    symbol: int
    """Its place in the model."""
    row: int
    growth: float


_NOTHING = Applied()


def check(bar: Bar, last: LastPrices, settings: ModelSettings) -> None:
    prices: dict[str, float] = {}
    for action in bar.inputs.actions:
        if not (0 < action.split < np.inf and abs(action.dividend) <= LARGEST_PRICE):
            raise last.refusal(bar, f"{action.symbol} needs a split above 0 and a finite dividend")
        if settings.differences and action.split != 1:
            raise last.refusal(bar, f"{action.symbol} cannot split under --returns difference")
        if _is_on_time(action, last) and not settings.differences:
            price = prices.get(action.symbol, last.prices[last.symbols.index(action.symbol)])
            prices[action.symbol] = action.adjusted(price)
            if not SMALLEST_PRICE <= prices[action.symbol] <= LARGEST_PRICE:
                raise last.refusal(
                    bar,
                    f"a split of {action.split:g} and a dividend of {action.dividend:g} leave "
                    f"nothing of {action.symbol}'s price, {price:g}; correct the actions file",
                )


def apply(
    bar: Bar, last: LastPrices, universe: Universe, model: PanelModel | None, watch: SplitWatch
) -> Applied:
    """Restate the last prices for the bar's own actions, and repair the model for late ones."""
    if not bar.inputs.actions:
        return _NOTHING
    warnings, splits = [], []
    for action in bar.inputs.actions:
        if _is_on_time(action, last):
            _restate(action, last, universe, model)
        elif model and (repair := repair_for(action, last, universe, model)):
            assert isinstance(model.preset, AdaptivePreset)
            time = int(model.preset.dependence.series.times.rows[repair.row])
            model.repair(*repair)
            watch.clear(action.symbol, time)
            warnings.append(
                f"{action.symbol}'s jump at {format_time(time, last.timed)} is now known to be a "
                "corporate action, and the model has been repaired."
            )
        else:
            continue
        if action.split != 1:
            splits.append((action.symbol, action.split))
    return Applied(tuple(warnings), tuple(splits), bool(warnings))


def repair_for(
    action: Action, last: LastPrices, universe: Universe, model: PanelModel
) -> Repair | None:
    """What a past action calls for, if the model has learnt its jump as a return."""
    if action.symbol not in last.symbols or not isinstance(model.preset, AdaptivePreset):
        return None
    column = last.symbols.index(action.symbol)
    if not universe.is_modelled[column]:
        return None
    symbol = int(universe.is_modelled[:column].sum())
    found = row_to_repair(model.preset.dependence.series, symbol, last.prices[column], action)
    return Repair(symbol, *found) if found else None


def _is_on_time(action: Action, last: LastPrices) -> bool:
    if last.time is None or action.time < last.time or action.symbol not in last.symbols:
        return False
    return not np.isnan(last.prices[last.symbols.index(action.symbol)])


def _restate(
    action: Action, last: LastPrices, universe: Universe, model: PanelModel | None
) -> None:
    column = last.symbols.index(action.symbol)
    before = float(last.prices[column])
    after = last.prices[column] = action.adjusted(before)
    universe.restate(action.symbol, before, after, last.differences)
    if model and universe.is_modelled[column]:
        model.restate(int(universe.is_modelled[:column].sum()), before, after, action.split)
