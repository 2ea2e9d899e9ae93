"""What programs may rely on. A line may be added to surface.txt, but never changed or removed.

Everything is read from the running code. After adding to the product, list what is new with:

    python -m tests.test_surface
"""

import asyncio
import dataclasses
import inspect
import json
from functools import cache
from http import HTTPStatus
from importlib import import_module
from importlib.metadata import distribution
from pathlib import Path
from tempfile import TemporaryDirectory

import typer
from prometheus_client.parser import text_string_to_metric_families

import craft_stream
from craft_stream.cli.main import COMMANDS
from craft_stream.cli.options import choices
from craft_stream.files.history import read_history
from craft_stream.model.settings import ModelSettings
from craft_stream.protocol.requests import Subscription
from craft_stream.protocol.schema import schema_files
from craft_stream.risk.density import Marginal
from craft_stream.risk.portfolio import PortfolioRisk
from craft_stream.samples import sample_path
from craft_stream.store.keys import PANELS, panel_keys
from tests.support.desk import open_desk
from tests.support.markets import SMALL, bars_of, forecasts_of, switching_prices
from tests.support.redis_servers import RedisServer

PINNED = Path(__file__).with_name("surface.txt")
# Its other members serve the built-in feeds, and are not documented.
FEED_MEMBERS = {"url", "rest_url", "candle_sizes", "spell", "subscribe", "parse", "candles"}


def is_plain(value):
    """Whether its ``repr`` says all there is to it."""
    if isinstance(value, tuple):
        return all(map(is_plain, value))
    return value is None or isinstance(value, bool | int | float | str)


def parameters(name, function):
    """Positional parameters are pinned with their places."""
    yield f"python {name}"
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name == "self" or parameter.kind is parameter.VAR_KEYWORD:
            continue
        where = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {place}"
        yield f"python {name}({parameter.name}{where})"
        if is_plain(parameter.default):
            yield f"default {name}({parameter.name}) = {parameter.default!r}"


def members(name, kind):
    """A member of a public class is public, unless its name begins with an underscore."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    for member in {*(field.name for field in fields), *vars(kind)} - {"model_config"}:
        if member.startswith("_") or (name == "Feed" and member not in FEED_MEMBERS):
            continue
        value = getattr(kind, member, None)
        if inspect.isfunction(value):
            yield from parameters(f"{name}.{member}", value)
        else:
            yield f"python {name}.{member}"


def python():
    made_by_users = {"Forecaster", "Client", "AsyncClient", "Trade", "Quote", "Candle"}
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


def commands():
    return {name: getattr(import_module(f"craft_stream.cli.{name}"), name) for name in COMMANDS}


def flags():
    for name, command in commands().items():
        app = typer.Typer(add_completion=False)
        app.command()(command)
        for parameter in typer.main.get_command(app).params:
            yield from (f"flag {name} {flag}" for flag in parameter.opts + parameter.secondary_opts)


def defaults():
    for name, command in commands().items():
        for group in command.groups:
            for key, field in group.model_fields.items():
                if not field.is_required():
                    yield f"default {name} {key} = {field.get_default(call_default_factory=True)!r}"
    for preset in choices(ModelSettings.model_fields["preset"]):
        for key, value in ModelSettings.parse({"preset": preset}):
            if value != ModelSettings.model_fields[key].default:
                yield f"default preset {preset} {key} = {value!r}"
    for key, field in Subscription.model_fields.items():
        yield f"default query {key} = {field.default!r}"


def entry_points():
    """A feed's target is pinned too, since users may name a feed by it."""
    for point in distribution("craft-stream").entry_points:
        point.load()
        target = f" = {point.value}" if point.group == "craft_stream.feeds" else ""
        yield f"entry {point.group} {point.name}{target}"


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


async def served(server):
    """The routes that a gateway answers, and the metrics that have a sample, with their labels."""
    async with open_desk(server, archive=server.folder / "archive") as desk:
        held = {"weights": {"AAA": 1}, "limits": [{"var": 1}]}
        panel = await desk.panel(portfolios={"desk": held}).until(55, counters={"late": 1})
        await panel.step(silent=["AAA"])
        await panel.sink.report("market_shut")  # a change of state writes the report at once
        await panel.step(0)
        found = []
        for route in desk.gateway.router.routes:
            reply = await desk.get(route.path.replace("NAME", "main"))
            if route.is_public and reply.status_code in (
                HTTPStatus.OK,
                HTTPStatus.UPGRADE_REQUIRED,
            ):
                found.append(f"route {route.path}")
        scrape = (await desk.get("/metrics")).text
    for family in text_string_to_metric_families(scrape):
        if family.name.startswith("craft_") and family.samples:
            name = f"{family.name}_total" if family.type == "counter" else family.name
            labels = {label for sample in family.samples for label in sample.labels}
            found += [f"metric {name}", f"metric {name} is a {family.type}"]
            found += [f"metric {name} has the label {label}" for label in labels]
    return found


@cache
def surface():
    with TemporaryDirectory() as folder, RedisServer(Path(folder)) as server:
        routes_and_metrics = asyncio.run(served(server))
    return {*python(), *flags(), *defaults(), *entry_points(), *wire(), *routes_and_metrics}


def test_the_public_surface_is_the_pinned_one():
    pinned = set(PINNED.read_text().splitlines())
    assert not pinned - surface(), "programs rely on these"
    assert not surface() - pinned, "add these to surface.txt if they are meant to be public"


def test_the_manual_names_every_route_and_metric():
    docs = PINNED.parents[1] / "docs"
    manual = (docs / "consuming.md").read_text()
    names = {line.split()[1] for line in surface() if line.startswith(("route ", "metric "))}
    assert not {name for name in names if f"`{name}`" not in manual}


if __name__ == "__main__":
    print(*sorted(surface() - set(PINNED.read_text().splitlines())), sep="\n")
