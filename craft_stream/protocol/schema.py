"""The protocol as JSON Schema: ``python -m craft_stream.protocol.schema docs/schema``."""

import json
import sys
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from craft_stream.protocol.messages import Message
from craft_stream.protocol.requests import Request

_DIALECT = "https://json-schema.org/draft/2020-12/schema"


def schema_files() -> dict[str, str]:
    """The text of each file, by its name."""
    files = {}
    unions: dict[str, Any] = {"message": Message, "request": Request}
    for name, union in unions.items():
        schema = TypeAdapter(union).json_schema()
        del schema["discriminator"]  # OpenAPI's keyword, which strict validators refuse
        titled = {"$schema": _DIALECT, "title": f"craft-stream {name}", **schema}
        files[f"{name}.json"] = json.dumps(titled, indent=1, ensure_ascii=False) + "\n"
    return files


if __name__ == "__main__":
    for file_name, text in schema_files().items():
        Path(sys.argv[1], file_name).write_text(text, encoding="utf-8")
