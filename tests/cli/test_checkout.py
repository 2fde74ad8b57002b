import importlib.metadata
import re
import runpy
import sys

import pytest


def test_the_module_runs_without_being_installed(monkeypatch, capsys):
    monkeypatch.setattr(importlib.metadata.Distribution, "discover", lambda **_: iter(()))
    with pytest.raises(importlib.metadata.PackageNotFoundError):
        importlib.metadata.version("ctrlopt")
    monkeypatch.setattr(sys, "argv", ["ctrlopt", "--version"])
    with pytest.raises(SystemExit) as stop:
        runpy.run_module("ctrlopt", run_name="__main__")
    assert stop.value.code == 0
    assert re.fullmatch(r"ctrlopt \d+\.\d+\.\d+\n", capsys.readouterr().out)
