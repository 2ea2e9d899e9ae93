import pytest

from craft_stream import InputError
from craft_stream.market.instruments import describe, pair_in_name, parse_instruments

PAIRS = {
    "EURUSD": "EUR USD",
    "usd/jpy": "USD JPY",
    "EUR_SEK": "EUR SEK",
    "GBPUSD=X": "GBP USD",
    "XAUUSD.m": "XAU USD",
    "BTC-USD": "BTC USD",
    "XBT/EUR": "BTC EUR",
    "BTC/USDT:USDT": "BTC USDT",
    "BTCUSDT-PERP": "BTC USDT",
    "DOGEUSDT": "DOGE USDT",
    "OPUSDT": "OP USDT",
    "ADABTC": "ADA BTC",
    "DOTUSD": "DOT USD",
    "BNBUSD": "BNB USD",
    "USDTUSD": "USDT USD",
    "BTCTUSD": "BTC TUSD",
    "PEPEFDUSD": "PEPE FDUSD",
}


def test_pairs_are_read_from_their_names_and_shares_are_not():
    assert {name: " ".join(pair_in_name(name)) for name in PAIRS} == PAIRS
    shares = "AAPL ABNB GBTC BRK-B BF/B SAP.DE INDUSTRY CHEVRON USD BTC-PERP ^GSPC 日経"
    assert not [name for name in shares.split() if pair_in_name(name)]


def test_an_entry_overrides_the_name_and_the_star_covers_only_what_is_not_a_pair():
    tables = {"*": {"currency": "USD"}, "ES": {"multiplier": 50}, "BTCUSDT": {"currency": "USD"}}
    described = {
        symbol: tuple(describe(symbol, parse_instruments(tables)).model_dump().values())
        for symbol in ("AAPL", "ES", "BTCUSDT", "EURJPY")
    }
    assert described == {
        "AAPL": ("USD", 1, None, False),
        "ES": ("USD", 50, None, False),
        "BTCUSDT": ("USD", 1, "BTC", True),
        "EURJPY": ("JPY", 1, "EUR", True),
    }


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"currency": "GBp"}, "VOD.currency: a currency is a code in capitals"),
        ({"multiplier": 0}, "VOD.multiplier"),
        ({"multipler": 2}, "VOD.multipler"),
    ],
)
def test_bad_entries_are_named(table, cause):
    with pytest.raises(InputError, match=cause):
        parse_instruments({"VOD": table})
