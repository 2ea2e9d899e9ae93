"""The tokens, which a gateway and its clients must agree on."""

from typing import Annotated, ClassVar

from pydantic import AfterValidator, Field, SecretStr

from craft_stream.settings import Settings


def _fits_a_header(token: SecretStr) -> SecretStr:
    text = token.get_secret_value()
    if not (0 < len(text) <= 1024 and all("!" <= letter <= "~" for letter in text)):
        raise ValueError("a token is 1 to 1024 printable ASCII characters, with no spaces")
    return token


Token = Annotated[SecretStr, AfterValidator(_fits_a_header)]


class TokenSettings(Settings):
    title: ClassVar[str] = "Access"

    token: Token | None = Field(
        None, description="The secret that clients must present. Best given as CRAFT_TOKEN."
    )


class WriteTokenSettings(TokenSettings):
    write_token: Token | None = Field(
        None,
        description="The secret that allows changes to stored portfolios. Best given as "
        "CRAFT_WRITE_TOKEN.",
    )
