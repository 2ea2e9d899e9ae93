"""The dashboard's files. They hold no data, and need nothing from the internet."""

import asyncio
import gzip
import hashlib
from functools import cache
from http import HTTPStatus
from importlib.util import find_spec
from pathlib import Path

from websockets.datastructures import Headers
from websockets.http11 import Response

from craft_stream.gateway.http.responses import reply

_STATIC = Path(__file__).with_name("static")
_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}
# Plotly writes inline styles. Nothing else may be inline, or come from elsewhere.
_POLICY = (
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)


@cache
def _files() -> dict[str, Path]:
    """Every path that is served. A request only picks from this table."""
    files = {f"/static/{file.name}": file for file in _STATIC.iterdir() if file.suffix in _TYPES}
    files["/"] = _STATIC / "index.html"
    if (plotly := find_spec("plotly")) and plotly.origin:
        files["/static/plotly.js"] = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
    return files


@cache
def _packed(file: Path) -> tuple[bytes, str]:
    content = file.read_bytes()
    return gzip.compress(content, 3), f'W/"{hashlib.sha256(content).hexdigest()[:20]}"'


def static_paths() -> list[str]:
    """Every path that is served, apart from the page itself."""
    return [path for path in _files() if path != "/"]


async def asset(path: str, request: Headers) -> Response:
    file = _files()[path]
    body, tag = await asyncio.to_thread(_packed, file)
    headers = {
        "Cache-Control": "no-cache",
        "ETag": tag,
        "Vary": "Accept-Encoding",
        "Content-Security-Policy": _POLICY,
    }
    if tag in request.get_all("If-None-Match"):
        return reply(b"", _TYPES[file.suffix], HTTPStatus.NOT_MODIFIED, headers)
    if any("gzip" in accepted for accepted in request.get_all("Accept-Encoding")):
        headers["Content-Encoding"] = "gzip"
    else:
        body = await asyncio.to_thread(file.read_bytes)
    return reply(body, _TYPES[file.suffix], headers=headers)
