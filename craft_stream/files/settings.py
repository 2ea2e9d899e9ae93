"""The settings that say how files are read."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from craft_stream.settings import CommaSeparated, Duration, Settings


class ReadSettings(Settings):
    title: ClassVar[str] = "Input"

    bar: Duration | None = Field(None, description="Bar size, such as 10s, 1m, 4h or 1d.")
    symbols: Annotated[tuple[str, ...], CommaSeparated] = Field(
        (), description="The panel's symbols, as in A,B. For files, the default is all."
    )
    format: str | None = Field(
        None, description="Read raw frames of a feed: binance, coinbase, kraken or alpaca."
    )
    calendar: str | None = Field(None, description="Exchange trading hours, such as XNYS.")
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
    sheet: str | None = Field(None, description="The sheet to read in a workbook.")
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
