"""Whatever a release has offered must stay. Add to `released.json` at a release; remove nothing."""

import dataclasses
import inspect
import json
from pathlib import Path

import pytest
import typer

import mgarchjax as mg
from mgarchjax.cli.commands import app

RELEASED = json.loads((Path(__file__).parent / "released.json").read_text(encoding="utf-8"))
# A default that gave a wrong result, and so was corrected.
CORRECTED = {"*centred=True": "*centred=False"}


def arguments_of(function):
    """Each argument as its name, with `*` before it if it is a keyword, and then its default."""
    return [
        "*" * (each.kind is each.KEYWORD_ONLY)
        + name
        + ("" if each.default is each.empty else f"={each.default!r}")
        for name, each in inspect.signature(function).parameters.items()
        if not name.startswith("_") and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    ]


def flags_of(command):
    return sorted(name for each in command.params for name in (*each.opts, *each.secondary_opts))


def find(path):
    found = mg
    for name in path.split("."):
        if dataclasses.is_dataclass(found) and name in found.__dataclass_fields__:
            return None
        found = getattr(found, name)
    return found


@pytest.mark.parametrize("export", sorted({path.split(".")[0] for path in RELEASED["names"]}))
def test_a_released_name_keeps_its_members_and_their_arguments(export):
    assert export in mg.__all__
    for path, released in RELEASED["names"].items():
        if path.split(".")[0] != export:
            continue
        found = find(path)
        if released is not None:
            now = arguments_of(found)
            positional = [each for each in released if not each.startswith("*")]
            assert now[: len(positional)] == positional, path
            assert {CORRECTED.get(each, each) for each in released} <= set(now), path
            assert all("=" in each for each in set(now) - set(released)), path


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_a_released_command_keeps_its_flags(name):
    program = typer.main.get_command(app)
    command = program.commands[name] if name else program
    assert set(RELEASED["commands"][name]) <= set(flags_of(command))
