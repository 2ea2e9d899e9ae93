"""What a symbol is: the currency of its price, its contract size, and whether it is a pair."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from craft_stream.errors import InputError

OTHERS = "*"
"""The entry for every symbol that has none of its own and whose name is not a pair's."""

_FIAT = (
    "AED ARS AUD BGN BRL CAD CHF CLP CNH CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY "
    "KRW KWD KZT MXN MYR NGN NOK NZD PEN PHP PKR PLN QAR RON RUB SAR SEK SGD THB TRY TWD UAH USD "
    "VND ZAR XAG XAU XPD XPT"
)
_CRYPTO = "USDT USDC FDUSD TUSD BUSD DAI EURC BTC XBT ETH BNB SOL XRP"
_CURRENCIES = frozenset(f"{_FIAT} {_CRYPTO}".split())
# Only these are looked for behind an unknown coin, lest INDUSTRY be read as INDUS in lira.
_MAJOR_QUOTES = ("FDUSD", "USDT", "USDC", "USD", "EUR", "GBP", "JPY", "BTC", "XBT", "ETH", "BNB")
_SHORTEST_JOINED_NAME = 6  # ABNB and GBTC are shares
_ALIASES = {"XBT": "BTC"}
# BASE/QUOTE, BASE-QUOTE or BASEQUOTE, then perhaps a vendor's ending: =X, .m, :USDT, -PERP.
_PAIR_NAME = re.compile(r"([A-Z0-9]+)(?:[/_-](?!PERP$)([A-Z]+))?(?:[=.: _-].*)?")


def _check_code(code: str) -> str:
    # Upper-casing GBp would turn pence into pounds.
    if not re.fullmatch(r"[A-Z0-9]{2,12}", code):
        raise ValueError("a currency is a code in capitals, such as USD")
    return _ALIASES.get(code, code)


Currency = Annotated[str, AfterValidator(_check_code)]


class Instrument(BaseModel):
    """An ``[instruments.SYMBOL]`` table. What it leaves out comes from the symbol's name."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    currency: Currency | None = Field(None, description="The currency of its price.")
    multiplier: float = Field(
        1.0, strict=True, gt=0, le=1e12, description="Money per unit held and point of price."
    )
    base: Currency | None = Field(
        None, description="Makes it an exchange rate: the price of one unit of this currency."
    )
    margined: bool | None = Field(
        None,
        strict=True,
        description="Only its gain or loss is held in its currency, not its whole value, as with "
        "a future. Default: true for a pair.",
    )


Instruments = Mapping[str, Instrument]

_PLAIN = Instrument.model_construct()


def parse_currency(code: Any) -> str:
    try:
        return _check_code(code if isinstance(code, str) else "")
    except ValueError as error:
        raise InputError(f"currency {code!r}: {error}") from None


@lru_cache(maxsize=1)
def _tables() -> TypeAdapter[dict[str, Instrument]]:
    return TypeAdapter(dict[str, Instrument])


def parse_instruments(tables: Any) -> Instruments:
    try:
        return {} if tables is None else _tables().validate_python(tables)
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(map(str, ("instruments", *problem["loc"])))
        raise InputError(f"{place}: {problem['msg'].removeprefix('Value error, ')}") from None


@lru_cache(maxsize=8192)
def pair_in_name(symbol: str) -> tuple[str, str] | None:
    """The base and the quote currency of ``EURUSD``, ``BTC-USD`` or ``eth/usdt``."""
    if not (match := _PAIR_NAME.fullmatch(symbol.upper())):
        return None
    pair = (match[1], match[2]) if match[2] in _CURRENCIES else _split_joined(match[1])
    return pair and (_ALIASES.get(pair[0], pair[0]), _ALIASES.get(pair[1], pair[1]))


def _split_joined(name: str) -> tuple[str, str] | None:
    for length in (3, 4, 5):  # the shortest quote first: USDTUSD is USDT in USD
        if name[:-length] in _CURRENCIES and name[-length:] in _CURRENCIES:
            return name[:-length], name[-length:]
    for quote in _MAJOR_QUOTES:
        if len(name) >= _SHORTEST_JOINED_NAME and name.endswith(quote):
            return name.removesuffix(quote), quote
    return None


def describe(symbol: str, instruments: Instruments) -> Instrument:
    """The symbol's entry, completed from its name. ``currency`` is None if neither gives one."""
    pair = pair_in_name(symbol)
    default = _PLAIN if pair else instruments.get(OTHERS, _PLAIN)
    return _completed(instruments.get(symbol, default), pair, default.currency)


@lru_cache(maxsize=8192)
def _completed(given: Instrument, pair: tuple[str, str] | None, currency: str | None) -> Instrument:
    base, quote = pair or (None, currency)
    base = given.base or base
    return Instrument.model_construct(
        currency=given.currency or quote,
        multiplier=given.multiplier,
        base=base,
        margined=base is not None if given.margined is None else given.margined,
    )
