"""The settings that say how files are read."""

import codecs
from typing import Annotated, ClassVar, Literal

from pydantic import Field, field_validator

from craft_stream.market.settings import BarSettings
from craft_stream.market.times import MILLISECOND
from craft_stream.settings import CommaSeparated, Duration


class ReadSettings(BarSettings):
    title: ClassVar[str] = "Input"

    bar: Duration | None = Field(
        None, description="Bar size, such as 10s, 1m or 1d. Default: the file's own; 1m for ticks."
    )
    symbols: Annotated[tuple[str, ...], CommaSeparated] = Field(
        (), description="The panel's symbols, as in A,B. Default: all in the files."
    )
    format: str | None = Field(
        None, description="Read raw frames of a feed: binance, coinbase, kraken or alpaca."
    )
    timezone: str | None = Field(
        None, description="Zone of times written without one, such as Europe/London. Default: UTC."
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description="Order of dates such as 01/02/03, where the file does not settle it."
    )
    decimal: Literal["point", "comma"] | None = Field(
        None,
        description="Decimal mark of numbers such as 1,234, where the file does not settle it.",
    )
    encoding: str | None = Field(None, description="Text encoding, such as cp1250 or shift_jis.")
    columns: Annotated[tuple[str, ...], CommaSeparated] = Field(
        (), description="Names for the file's columns in order, as in time,price,size; _ skips one."
    )
    values: Literal["prices", "returns", "percent", "log", "gross"] | None = Field(
        None,
        description="What the numbers are. A rise of 1% is 0.01 as returns, 1 as percent and 1.01 "
        "as gross. Default: prices, checked for looking like returns.",
    )
    sheet: str | None = Field(
        None, description="The sheet of a workbook, or the table of a text file that has several."
    )
    stamp: Literal["open", "close"] | None = Field(
        None,
        description="Which end of a bar its time marks. Default: open for candles, else close.",
    )
    duplicates: Literal["refuse", "first", "last"] = Field(
        "refuse", description="What to do with two different closes for one symbol and time."
    )
    repeated_hour: Literal["first", "second"] | None = Field(
        None, description="Which pass a local time means when clocks go back, if order cannot tell."
    )
    skip_bad_rows: bool = Field(False, description="Skip and count rows that cannot be read.")

    @property
    def has_returns(self) -> bool:
        return self.values not in (None, "prices")

    @field_validator("bar")
    @classmethod
    def _not_tiny(cls, bar: int | None) -> int | None:
        if bar is not None and bar < MILLISECOND:
            raise ValueError("must be at least 1ms")
        return bar

    @field_validator("symbols")
    @classmethod
    def _distinct(cls, symbols: tuple[str, ...]) -> tuple[str, ...]:
        if len({symbol.casefold() for symbol in symbols}) < len(symbols):
            raise ValueError("a symbol is named twice")
        return symbols

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is not None:
            from craft_stream.files.times.zones import find_zone

            if not find_zone(name):
                raise ValueError(f"unknown zone {name!r}; write it as America/New_York or UTC+2")
        return name

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                "a".encode(name)
                return codecs.lookup(name).name
        except (LookupError, ValueError):
            raise ValueError(f"unknown encoding {name!r}") from None
        return None
