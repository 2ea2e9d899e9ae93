"""How the commands that are clients reach a gateway."""

from collections.abc import Coroutine
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from pydantic import Field

from craft_stream.errors import InputError
from craft_stream.protocol.settings import TokenSettings

if TYPE_CHECKING:
    from craft_stream.client.asynchronous import AsyncClient


class ConnectionSettings(TokenSettings):
    title: ClassVar[str] = "Connecting"

    url: str | None = Field(
        None, description="The gateway's URL. Default: this machine, at --port."
    )
    port: int = Field(8765, ge=0, le=65535, description="The gateway's port on this machine.")
    panel: str | None = Field(None, description="The panel's name. Default: the only one.")
    tls_ca: Path | None = Field(None, description="A PEM certificate to trust, for a wss:// URL.")

    def client(self, **options: Any) -> "AsyncClient":
        """One that takes only the newest forecast, so that it holds nothing back."""
        import ssl

        from craft_stream.client.asynchronous import AsyncClient

        try:
            tls = ssl.create_default_context(cafile=self.tls_ca) if self.tls_ca else None
        except OSError as error:
            raise InputError(f"{self.tls_ca}: {error.strerror}") from None
        return AsyncClient(
            self.url or f"ws://127.0.0.1:{self.port}",
            panel=self.panel,
            on_slow="latest",
            ack=True,
            token=self.token.get_secret_value() if self.token else None,
            tls=tls,
            **options,
        )


def run_client(work: Coroutine[Any, Any, object]) -> int | None:
    """As ``run_until_stopped``. A refusal is the user's to mend, unless trying again may help."""
    from craft_stream.cli.signals import run_until_stopped
    from craft_stream.client.connect import GatewayError

    try:
        return run_until_stopped(work)
    except GatewayError as error:
        if error.code == "unavailable":
            raise
        raise InputError(str(error)) from None
