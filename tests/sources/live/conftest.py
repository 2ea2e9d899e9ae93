import pytest

from craft_connectors.alpaca import AlpacaFeed
from craft_connectors.binance import BinanceFeed
from craft_connectors.coinbase import CoinbaseFeed
from craft_connectors.kraken import KrakenFeed
from craft_stream.market.builder import warm_builder
from craft_stream.sources.live import file_changes, retries
from craft_stream.sources.live.venues import silence_monitor, venue_source, websocket
from tests.support.venues import Alpaca


@pytest.fixture(autouse=True)
def brisk_venues(monkeypatch):
    """Mocks need no sparing. Every proxy variable names a closed port, to catch its use."""
    warm_builder()
    monkeypatch.setattr(file_changes, "POLL_SECONDS", 0.03)
    monkeypatch.setattr(retries, "FIRST_DELAY", 0.02)
    monkeypatch.setattr(websocket, "_SEND_INTERVAL", 0.01)
    monkeypatch.setattr(silence_monitor, "IN_FLIGHT_SECONDS", 0.05)
    monkeypatch.setattr(silence_monitor, "_POLL_SECONDS", 0.05)
    for feed in (AlpacaFeed, BinanceFeed, CoinbaseFeed, KrakenFeed):
        monkeypatch.setattr(feed, "request_interval", 0.0)
    monkeypatch.setenv("APCA_API_KEY_ID", Alpaca.keys[0])
    monkeypatch.setenv("APCA_API_SECRET_KEY", Alpaca.keys[1])
    for name in ("http", "https", "ws", "wss", "all"):
        monkeypatch.setenv(f"{name}_proxy", "http://127.0.0.1:0")
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def impatient(monkeypatch):
    """A new connection with no trades is soon taken for a quiet market."""
    monkeypatch.setattr(venue_source, "FIRST_STAMP_SECONDS", 0.2)
