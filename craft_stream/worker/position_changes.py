"""What a bar itself changes in the stored portfolios: for a split, or as a recording has them."""

from collections.abc import Mapping, Sequence

from craft_stream.market.actions import Action
from craft_stream.market.bars import Bar
from craft_stream.model.last_prices import LastPrices
from craft_stream.portfolios.editing import Changes
from craft_stream.portfolios.stored import PortfolioSet, StoredVersion


def changes_for_splits(
    current: PortfolioSet, splits: Sequence[Action], from_seq: int, now: int, is_replay: bool
) -> Changes:
    """Quantities are multiplied, and weights need no change.

    On a live panel, quantities that were given once the ex-date had begun are in new shares
    already. So a split in the warm-up leaves today's positions alone.
    """
    changes = {}
    for name, portfolio in current.portfolios.items():
        version = current.get(name)
        stated_at = version.stated_at or version.changed_at
        held = dict(portfolio.quantities or {})
        for split in splits:
            if held.get(split.symbol) and (is_replay or stated_at < split.time):
                held[split.symbol] *= split.split
        if held != (portfolio.quantities or {}):
            changed = portfolio.model_copy(update={"quantities": held})
            changes[name] = version.followed_by(
                "split", now, portfolio=changed, from_seq=from_seq, stated_at=stated_at
            )
    return changes


def changes_as_recorded(
    current: PortfolioSet, recorded: Mapping[str, StoredVersion], from_seq: int, now: int
) -> Changes:
    """They count as a client's, since no config of this run stands behind them."""
    stamp = {"from_seq": from_seq, "changed_at": now, "changed_by": "client"}
    return {
        name: version.model_copy(update=stamp)
        for name, version in recorded.items()
        if version.version > current.get(name).version
    }


def holders_growth(bar: Bar, last: LastPrices) -> dict[str, float]:
    """By symbol, what its price must be multiplied by to give the return of one who held it.

    Call it before ``last`` has the bar. A late action's jump was in an earlier bar's return.
    """
    growth: dict[str, float] = {}
    for action in () if last.differences or last.time is None else bar.inputs.actions:
        if action.time >= (last.time or 0) and action.symbol in last.symbols:
            so_far = growth.get(action.symbol, 1.0)
            price = float(last.prices[last.symbols.index(action.symbol)]) / so_far
            if action.adjusted(price) > 0:
                growth[action.symbol] = so_far * price / action.adjusted(price)
    return growth
