"""Programs written against a release find every name, argument and flag."""

import argparse
import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

import ctrlopt as co

HERE = Path(__file__).parent
surface = SimpleNamespace(**runpy.run_path(str(HERE / "surface.py")))
RELEASED = json.loads((HERE / "4126e98" / "surface.json").read_text(encoding="utf-8"))


def broken():
    commands = surface.commands()
    return [
        f"{name} {reason}"
        for name, old in RELEASED.items()
        for reason in surface.breaks(
            old, surface.describe(name) if ":" in name else commands.get(name)
        )
    ]


def test_nothing_released_was_removed_or_changed():
    assert broken() == []


def test_a_removal_is_noticed(monkeypatch):
    monkeypatch.delattr(co, "polish")
    monkeypatch.delattr(co.SparseMPC, "reset")
    monkeypatch.delattr(co.FeedbackDesign, "nnz")
    names = {line.split()[0] for line in broken()}
    assert names == {"ctrlopt:polish", "ctrlopt:SparseMPC.reset", "ctrlopt:FeedbackDesign.nnz"}


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (lambda a, b=1, d=0, *, c=2, e=0: 0, []),
        (lambda a=0, b=1, c=2: 0, []),
        (lambda a, b=1: 0, ["lost c"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["moved b"]),
        (lambda a, *, b=1, c=2: 0, ["takes b in fewer ways"]),
        (lambda a, b=3, *, c=2: 0, ["changed the default of b"]),
        (lambda a, b=1, *, c=2, d: 0, ["requires d"]),
    ],
)
def test_only_an_incompatible_signature_is_a_break(new, expected):
    old = surface.parameters(lambda a, b=1, *, c=2: 0)
    assert list(surface.parameter_breaks(old, surface.parameters(new))) == expected


@pytest.mark.parametrize(
    ("flag", "options", "expected"),
    [
        ("--form", {"choices": "abc"}, []),
        ("--form", {"choices": "a"}, ["lost b"]),
        ("--form", {"nargs": 2}, ["takes another number of values"]),
        ("--form", {"required": True}, ["requires --form"]),
        ("--shape", {}, ["is no longer a flag"]),
    ],
)
def test_only_an_incompatible_flag_is_a_break(flag, options, expected):
    before, after = argparse.ArgumentParser(), argparse.ArgumentParser()
    before.add_argument("--form", choices="ab")
    after.add_argument(flag, **options)
    old, new = surface.commands(before), surface.commands(after)
    assert [why for name in old for why in surface.breaks(old[name], new.get(name))] == expected
