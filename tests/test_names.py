"""A name means one thing: no two modules share one, and no two classes."""

import ast
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
FILES = [
    path.relative_to(ROOT)
    for package in ("craft_stream", "connectors")
    for path in sorted((ROOT / package).rglob("*.py"))
]

REPEATED_MODULES = {
    "settings",  # each package's own
    "times",  # the units of time, and reading times from files
    "backtest",  # this and those below: a command, and the code that does its work
    "portfolio",
    "replay",
    "run",
    "tune",
}


def repeated(names_and_paths):
    paths = defaultdict(list)
    for name, path in names_and_paths:
        paths[name].append(str(path))
    return {name: places for name, places in paths.items() if len(places) > 1}


def test_no_two_modules_share_a_name():
    modules = [path.parent if path.stem == "__init__" else path for path in FILES]
    # A package's main module may bear its name, as worker/worker.py does.
    found = repeated((path.stem, path) for path in modules if path.stem != path.parent.name)
    assert {name: found[name] for name in found.keys() - REPEATED_MODULES} == {}


def test_no_two_classes_share_a_name():
    classes = [
        (node.name.lstrip("_"), path)
        for path in FILES
        for node in ast.walk(ast.parse((ROOT / path).read_bytes()))
        if isinstance(node, ast.ClassDef)
    ]
    assert classes
    assert repeated(classes) == {}
