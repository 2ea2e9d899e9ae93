"""The names of the Redis keys."""

from typing import NamedTuple

from craft_stream.errors import InputError
from craft_stream.store.settings import check_panel_name

PANELS = "craft:panels"
"""The set of panel names."""


class PanelKeys(NamedTuple):
    """One panel's keys, in the order the Lua scripts take them."""

    meta: str
    lease: str
    status: str
    bars: str
    forecasts: str
    counts: str
    snapshots: str
    portfolios: str
    changes: str
    monitor: str
    limits: str


def panel_keys(panel: str) -> PanelKeys:
    """The braces are a hash tag: a cluster keeps all of a panel's keys on one node."""
    try:
        check_panel_name(panel)
    except ValueError as error:
        raise InputError(str(error)) from None
    prefix = f"craft:{{{panel}}}"
    return PanelKeys(
        meta=f"{prefix}:meta",
        lease=f"{prefix}:lease",
        status=f"{prefix}:status",
        bars=f"{prefix}:bars",
        forecasts=f"{prefix}:forecasts",
        counts=f"{prefix}:counts",
        snapshots=f"{prefix}:snapshots",
        portfolios=f"{prefix}:portfolios",
        changes=f"{prefix}:changes",
        monitor=f"{prefix}:monitor",
        limits=f"{prefix}:limits",
    )
