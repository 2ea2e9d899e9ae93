"""A command's ``--help``: examples, then its common flags, then the others by topic."""

from collections.abc import Iterable
from typing import Any

from typer.core import TyperCommand

from craft_stream.settings import Settings, flag_name

# A backslash and a line break continue an example that would not fit in 80 columns.
EXAMPLES = {
    "demo": ["demo", "demo --no-browser --port 9000"],
    "replay": [
        "replay prices.csv --out forecasts.jsonl",
        "replay trades.csv.gz --bar 1m --serve --speed 60",
    ],
    "run": [
        "run --feed coinbase --symbols BTC-USD,ETH-USD --bar 1m",
        "run --config panels.toml --redis redis://localhost:6379",
    ],
    "serve": ["serve --redis redis://localhost:6379 --port 8766"],
    "watch": ["watch", "watch --panel majors --horizons 1,5 --once"],
    "portfolio": [
        "portfolio set desk positions.csv --currency USD \\\n    --var-limit 150000",
        "portfolio list",
        "portfolio set desk desk.toml --if-version 1",
        "portfolio remove desk --if-version 2",
    ],
    "inspect": ["inspect prices.csv", "inspect trades.csv.gz --bar 5m --csv"],
    "backtest": [
        "backtest prices.csv --report report.html",
        "backtest prices.csv --config desk.toml --origins 0",
    ],
    "tune": ["tune prices.csv --trials 30 --out tuned.toml"],
}

_COMMON_FLAGS = {
    "demo": "--browser --port",
    "replay": "--out --symbols --bar --horizons --config --serve --speed",
    "run": "--feed --symbols --bar --horizons --config --history-file --panel --port",
    "serve": "--redis --host --port --token",
    "watch": "--panel --symbols --horizons --once",
    "portfolio": "--currency --var-limit --es-limit --if-version --force --panel --json",
    "inspect": "--symbols --bar --json --csv",
    "backtest": "--report --symbols --bar --horizons --config --origins --csv-dir --json",
    "tune": "--out --trials --symbols --bar --horizons --config",
}

MODEL, REGIMES = "Model", "Regimes (seldom changed)"
# A setting's topic is the title of its group, unless it is named here.
_MOVED = {
    "Bars": "bar symbols grace max_silence bad_print calendar",
    "Kafka": "kafka_wait kafka_tls kafka_ca kafka_cert kafka_sasl kafka_user kafka_password",
    REGIMES: "factors regimes min_segment refit_every refit_lag shrinkage min_support "
    "regime_weight distance_weight volume_exponent tail_penalty rank_rule forward_factors "
    "segmentation validated joint_targets",
}
_MERGED = {
    "Input": "Reading files",
    "Subscribers": "Replay",
    "What is scored": "Scoring",
    "Backtest": "Scoring",
}
_FOOTER = (
    "Most flags can also be a variable (CRAFT_{variable}) or a key in the --config file "
    "({key} = ...). A flag wins over a variable, and a variable over the file."
)


def topic(group: type[Settings], key: str) -> str:
    moved = (title for title, keys in _MOVED.items() if key in keys.split())
    return next(moved, _MERGED.get(group.title, group.title))


def in_reading_order(topics: Iterable[str]) -> list[str]:
    """The topics that few users need go last."""
    last = ["Reading files", "Kafka", "Workers", REGIMES]
    return sorted(topics, key=lambda title: last.index(title) if title in last else -1)


class GroupedHelp(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        # Newer Typers put a required argument in braces, and repeat its dots.
        pieces = super().collect_usage_pieces(ctx)
        return [piece.replace("}...", "").strip("{}") for piece in pieces]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        name = str(self.name)
        with formatter.section("Examples"):
            for example in EXAMPLES[name]:
                for line in f"craft-stream {example}".splitlines():
                    formatter.write(f"  {line}\n")
        for title, rows in self._sections(ctx).items():
            with formatter.section(title):
                formatter.write_dl(rows, col_max=24)
        formatter.write_paragraph()
        key = "port" if "--port" in self._topics() else "bar"
        formatter.write_text(_FOOTER.format(variable=key.upper(), key=key))

    def _topics(self) -> dict[str, str]:
        groups = getattr(self.callback, "groups", ())
        return {flag_name(key): topic(one, key) for one in groups for key in one.model_fields}

    def _sections(self, ctx: Any) -> dict[str, list[tuple[str, str]]]:
        arguments = []
        flags = {}
        for parameter in self.get_params(ctx):
            if not (row := parameter.get_help_record(ctx)):
                continue
            if parameter.param_type_name == "option":
                flags[parameter.opts[0]] = row
            elif meaning := getattr(parameter, "help", None):
                arguments.append((str(parameter.metavar), meaning))
        common = [flags.pop(flag) for flag in _COMMON_FLAGS[str(self.name)].split()]
        topics = self._topics()
        others = [flags.pop(flag) for flag in list(flags) if flag not in topics]
        by_topic: dict[str, list[tuple[str, str]]] = {}
        for flag, row in flags.items():
            by_topic.setdefault(topics[flag], []).append(row)
        sections = {
            "Arguments": arguments,
            "Common options": common,
            **{title: by_topic[title] for title in in_reading_order(by_topic)},
            "Other options": others,
        }
        return {title: rows for title, rows in sections.items() if rows}
