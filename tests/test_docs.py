"""The manual's examples run, its links lead somewhere, and its generated pages are current."""

import re
import runpy
import shlex
import tomllib
from importlib import import_module
from pathlib import Path

import pytest
import typer

import craft_stream
from craft_stream.cli.main import app
from craft_stream.sources.live.panel_plans import plan_panels

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Those pages' examples need a gateway, so tests/client/test_examples.py runs them.
EXAMPLES = [
    pytest.param(language, code, id=f"{page.stem}-{number}")
    for page in PAGES
    if page.name not in ("consuming.md", "portfolios.md")
    for number, (language, code) in enumerate(
        re.findall(r"(?s)```(sh|python)\n(.*?)```", page.read_text())
    )
]


@pytest.mark.parametrize(("language", "code"), EXAMPLES)
def test_an_example_runs_and_prints_something(language, code, tmp_path, monkeypatch, capsys):
    (tmp_path / "replay_data").symlink_to(ROOT / "replay_data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CRAFT_WORKERS", "1")
    if language == "python":
        exec(code, {})
    else:
        for line in code.splitlines():
            program, *arguments = shlex.split(line, comments=True)
            assert program == "craft-stream"
            assert not app(arguments, standalone_mode=False)
    assert capsys.readouterr().out.strip()


def test_commands_that_need_a_venue_or_a_users_file_at_least_parse():
    text = "".join(page.read_text() for page in PAGES)
    lines = re.findall(r"(?m)^craft-stream .*", text)
    assert any("--feed binance" in line for line in lines)
    for line in lines:
        _, name, *arguments = shlex.split(line, comments=True)
        single = typer.Typer()
        single.command()(getattr(import_module(f"craft_stream.cli.{name}"), name))
        typer.main.get_command(single).make_context(name, arguments)


def test_the_tutorials_replay_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    """On its last 400 days, so only the wording is compared."""
    page = (ROOT / "docs/tutorial.md").read_text()
    desk, live = re.findall(r"(?s)```toml\n(.*?)```", page)
    header, *rows = (ROOT / "replay_data/ecb_rates.csv").read_text().splitlines(keepends=True)
    (tmp_path / "rates.csv").write_text("".join([header, *rows[-400:]]))
    (tmp_path / "desk.toml").write_text(desk)
    monkeypatch.chdir(tmp_path)
    app(["replay", "rates.csv", "--config", "desk.toml"], standalone_mode=False)
    shown = "hedged: 99% VaR limit of 90,000 USD over 1 bar"
    assert shown in page and shown in capsys.readouterr().out
    assert plan_panels(tomllib.loads(live), {}, None)[0].spec.portfolios.portfolios["spread"].limits


def anchors(page):
    titles = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize(
    ("script", "name"), [("write_settings.py", "settings.md"), ("write_reference.py", "python.md")]
)
def test_a_generated_page_is_current(script, name):
    page = runpy.run_path(str(ROOT / "docs" / script))["page"]()
    assert (ROOT / "docs" / name).read_text() == page, f"run: python docs/{script}"


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in craft_stream.__all__ if not re.search(rf"\b{name}\b", reference)] == []
