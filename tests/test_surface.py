"""What programs may rely on. A line may be added to surface.txt, but never changed or removed.

After adding to the product, list what is new with: python -m tests.test_surface
"""

import dataclasses
import inspect
import json
import re
from importlib import import_module
from pathlib import Path

import typer

import craft_stream
from craft_stream.cli.main import COMMANDS
from craft_stream.files.history import read_history
from craft_stream.protocol.requests import Subscription
from craft_stream.protocol.schema import schema_files
from craft_stream.risk.density import Marginal
from craft_stream.risk.portfolio import PortfolioRisk
from craft_stream.samples import sample_path
from craft_stream.store.keys import PANELS, panel_keys
from tests.support.markets import SMALL, bars_of, forecasts_of, switching_prices

PINNED = Path(__file__).with_name("surface.txt")
MANUAL = "".join(page.read_text() for page in (PINNED.parents[1] / "docs").glob("*.md"))


def parameters(name, function):
    """Positional parameters are pinned with their places."""
    yield f"python {name}"
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name != "self" and parameter.kind is not parameter.VAR_KEYWORD:
            where = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {place}"
            yield f"python {name}({parameter.name}{where})"


def members(name, kind):
    """Of a class, only what the manual names is public."""
    fields = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    for member in {*fields, *vars(kind)}:
        if not member.startswith("_") and re.search(rf"[` .]{member}[`(]", MANUAL):
            value = getattr(kind, member, None)
            if inspect.isfunction(value):
                yield from parameters(f"{name}.{member}", value)
            else:
                yield f"python {name}.{member}"


def python():
    made_by_users = {"Forecaster", "Client", "AsyncClient", "Trade", "Candle"}
    for name in craft_stream.__all__:
        value = getattr(craft_stream, name)
        yield f"python {name}"
        if inspect.isfunction(value) or name in made_by_users:
            yield from parameters(name, value)
        if inspect.isclass(value):
            yield from members(name, value)
    history = read_history(sample_path("paper_panel.csv"))
    for member in ("symbols", "warnings", "counters", "__len__", "__iter__"):
        if hasattr(history, member):
            yield f"python History.{member}"
    for returned in (PortfolioRisk, Marginal):
        yield from members(returned.__name__, returned)


def flags():
    for name in COMMANDS:
        app = typer.Typer(add_completion=False)
        app.command()(getattr(import_module(f"craft_stream.cli.{name}"), name))
        for parameter in typer.main.get_command(app).params:
            yield from (f"flag {name} {flag}" for flag in parameter.opts + parameter.secondary_opts)


def paths_in(value, path):
    yield f"field {path}"
    for key, inner in value.items() if isinstance(value, dict) else ():
        yield from paths_in(inner, f"{path}.{key}")


def wire():
    forecast = forecasts_of(bars_of(switching_prices(60)), **SMALL)[-1]
    yield from paths_in(forecast.message(), "forecast")
    for file, text in schema_files().items():
        for name, shape in json.loads(text)["$defs"].items():
            yield from (f"schema {file} {name}.{field}" for field in shape.get("properties", ()))
    yield from (f"query {name}" for name in Subscription.model_fields)
    yield from (f"redis {key}" for key in (PANELS, *panel_keys("PANEL")))
    # The gateway's tests hold the manual's routes and metrics to what is really served.
    yield from (f"route {route}" for route in re.findall(r"(?m)^\| `(/[\w/]*)`", MANUAL))
    yield from (f"metric {name}" for name in re.findall(r"`(craft_(?!stream|regime)\w+)`", MANUAL))


def surface():
    return {*python(), *flags(), *wire()}


def test_the_public_surface_is_the_pinned_one():
    pinned, found = set(PINNED.read_text().splitlines()), surface()
    assert not pinned - found, "programs rely on these"
    assert not found - pinned, "add these to surface.txt if they are meant to be public"


if __name__ == "__main__":
    print(*sorted(surface() - set(PINNED.read_text().splitlines())), sep="\n")
