"""Where the gateway listens, whom it lets in, and how a replay waits for it."""

from pathlib import Path
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from craft_stream.market.times import MILLISECOND
from craft_stream.protocol.settings import WriteTokenSettings
from craft_stream.settings import CommaSeparated, Duration, Settings

Names = Annotated[tuple[str, ...], CommaSeparated]


class GatewaySettings(WriteTokenSettings):
    title: ClassVar[str] = "Gateway"

    host: str = Field(
        "127.0.0.1",
        min_length=1,
        description="Address to listen on. Beyond loopback it needs --token or --no-auth.",
    )
    port: int = Field(8765, ge=0, le=65535, description="Port to listen on; 0 picks a free one.")
    no_auth: bool = Field(False, description="Listen beyond loopback without a token.")
    allowed_hosts: Names = Field(
        (), description="Host names that clients may use for this gateway, besides its addresses."
    )
    allowed_origins: Names = Field(
        (), description="Other sites whose pages may connect, as in https://desk.example."
    )
    tls_cert: Path | None = Field(None, description="A PEM certificate chain; turns on TLS.")
    tls_key: Path | None = Field(None, description="Its PEM private key, if in a separate file.")
    max_connections: int = Field(1000, ge=1, description="Most websocket clients at once.")
    heartbeat: Duration = Field(
        "5s",  # type: ignore[assignment]
        ge=10 * MILLISECOND,
        description="Time between heartbeat messages.",
    )
    stall_timeout: Duration = Field(
        "30s",  # type: ignore[assignment]
        gt=0,
        description="Close a subscriber that reads nothing for this long while it is owed data.",
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.tls_key and not self.tls_cert:
            raise ValueError("--tls-key needs --tls-cert")
        if self.token and self.no_auth:
            raise ValueError("give --token or --no-auth, not both")
        if self.token and self.token == self.write_token:
            raise ValueError("--write-token must differ from --token, or every reader could write")
        return self


class StepSettings(Settings):
    title: ClassVar[str] = "Subscribers"

    wait_for: int | None = Field(
        None,
        ge=0,
        description="With --serve, hold the first forecast (with --speed, the first bar) until "
        "this many clients subscribe. Default: 1, or 0 with --speed.",
    )
    in_step: bool = Field(
        False, description="With --serve, wait for a subscriber and go no faster than the slowest."
    )
