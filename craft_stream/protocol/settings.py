"""The token, which a gateway and its clients must agree on."""

from typing import ClassVar

from pydantic import Field, SecretStr, field_validator

from craft_stream.settings import Settings


class TokenSettings(Settings):
    title: ClassVar[str] = "Access"

    token: SecretStr | None = Field(
        None, description="The secret that clients must present. Best given as CRAFT_TOKEN."
    )

    @field_validator("token")
    @classmethod
    def _fits_a_header(cls, token: SecretStr | None) -> SecretStr | None:
        text = token.get_secret_value() if token is not None else "x"
        if not (0 < len(text) <= 1024 and all("!" <= letter <= "~" for letter in text)):
            raise ValueError("a token is 1 to 1024 printable ASCII characters, with no spaces")
        return token
