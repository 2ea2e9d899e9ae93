"""The settings of live feeds, and those that turn ticks into bars."""

from pathlib import Path
from typing import Annotated, ClassVar, Literal

from pydantic import Field, SecretStr

from craft_stream.settings import CommaSeparated, Duration, Settings


class BarSettings(Settings):
    title: ClassVar[str] = "Bars"

    grace: Duration = Field(
        "1s",  # type: ignore[assignment]
        description="How long after its end a bar waits for late ticks.",
    )
    max_silence: Duration = Field(
        "30m",  # type: ignore[assignment]
        description="A longer silence in every symbol means the market is shut: it makes no bars.",
    )
    bad_print: float = Field(
        0.005,
        ge=0,
        description="Smallest relative jump that a later trade must confirm; 0 trusts every trade.",
    )
    calendar: str | None = Field(
        None, description="Trading hours, as an exchange code such as XNYS."
    )


class FeedSettings(Settings):
    title: ClassVar[str] = "Feed"

    feed: str | None = Field(
        None,
        description="coinbase, kraken, binance, alpaca, ccxt:EXCHANGE, redis, kafka, or your own "
        "as module:Class.",
    )
    feed_url: str | None = Field(
        None,
        repr=False,
        description="The feed's websocket URL, its Redis URL, or its Kafka brokers as host:port.",
    )
    rest_url: str | None = Field(
        None,
        repr=False,
        description="Where the venue's candles and past trades are; none does without them.",
    )
    stream: str = Field(
        "ticks",
        min_length=1,
        description="The Kafka topic, or the Redis stream, where {symbol} gives one per symbol.",
    )
    feed_timeout: Duration = Field(
        "30s",  # type: ignore[assignment]
        gt=0,
        description="Longest that an open market's feed may be silent before it is checked.",
    )
    history_file: Annotated[tuple[Path, ...], CommaSeparated] = Field(
        (), description="Files to warm a new panel up from, before the venue's candles."
    )
    record: Path | None = Field(
        None, description="Save the input here for replay; {panel} stands for the panel's name."
    )
    kafka_wait: Duration = Field(
        "5s",  # type: ignore[assignment]
        description="Longest that bars wait for a partition whose ticks have fallen behind.",
    )
    kafka_tls: bool = Field(False, description="Connect to the brokers with TLS.")
    kafka_ca: Path | None = Field(
        None, description="PEM file of the authority that signs the brokers; implies TLS."
    )
    kafka_cert: Path | None = Field(
        None, description="PEM file of a client certificate with its key; implies TLS."
    )
    kafka_sasl: Literal["plain", "scram-sha-256", "scram-sha-512"] | None = Field(
        None, description="SASL mechanism to log in to the brokers with."
    )
    kafka_user: str | None = Field(None, description="SASL user name.")
    kafka_password: SecretStr | None = Field(
        None, description="SASL password; safest in CRAFT_KAFKA_PASSWORD."
    )
