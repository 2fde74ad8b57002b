"""Describe the public names, signatures and flags as plain data, and compare two descriptions."""

import argparse
import contextlib
import dataclasses
import inspect
import pkgutil
import re
from unittest import mock

from ctrlopt import cli

VARIADIC = {"VAR_POSITIONAL", "VAR_KEYWORD"}
POSITIONAL = {"POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"}


def parameters(function):
    """Return the name, kind and default of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def attributes(kind):
    """Return the public fields, properties and documented attributes of a class."""
    names = {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for base in kind.__mro__:
        if base.__module__.startswith("ctrlopt"):
            names |= {name for name in vars(base) if not inspect.isroutine(getattr(base, name, 0))}
            names |= {name for name, value in vars(base).items() if hasattr(value, "attrname")}
            section = inspect.cleandoc(base.__doc__ or "").partition("Attributes\n----------\n")[2]
            for line in re.findall(r"^(\w[\w, ]*?) :", section.split("\n---")[0], re.MULTILINE):
                names |= set(line.split(", "))
    return {name for name in names if not name.startswith("_")}


def describe(name):
    """Describe "module:name" or "module:Class.member", or return None if there is none."""
    try:
        if "." in name.partition(":")[2]:
            owner, _, member = name.rpartition(".")
            if member in attributes(pkgutil.resolve_name(owner)):
                return {"kind": "attribute"}
        thing = pkgutil.resolve_name(name)
    except (AttributeError, ImportError):
        return None
    if inspect.ismodule(thing):
        return {"kind": "module"}
    if not inspect.isclass(thing):
        return {"kind": "function", "parameters": parameters(thing)}
    found = {"kind": "class"}
    if issubclass(thing, BaseException):
        return found | {"bases": [base.__name__ for base in thing.__mro__]}
    return found | {"parameters": parameters(thing)}


def commands(parser=None, name="ctrlopt"):
    """Describe the command, its subcommands and their arguments."""
    if parser is None:
        stop = mock.patch.object(
            argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
        )
        with stop as parse, contextlib.suppress(SystemExit):
            cli.main([])
        parser = parse.call_args.args[0]
    found, required, position = {}, [], 0
    for action in parser._actions:
        if isinstance(action.choices, dict):
            for word, subparser in action.choices.items():
                found |= commands(subparser, f"{name} {word}")
            continue
        position += not action.option_strings
        for flag in action.option_strings or [f"<{position}>"]:
            choices = action.choices and list(action.choices)
            found[f"{name} {flag}"] = {"kind": "flag", "nargs": action.nargs, "choices": choices}
            required += [flag] * action.required
    return found | {name: {"kind": "command", "required": required}}


def parameter_breaks(old, new):
    now = {name: (i, kind, default) for i, (name, kind, default) in enumerate(new)}
    for i, (name, kind, default) in enumerate(old):
        if kind in VARIADIC:
            if kind not in [p[1] for p in new]:
                yield f"no longer takes *{name}"
        elif name not in now:
            yield f"lost {name}"
        else:
            position, new_kind, new_default = now[name]
            if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
                yield f"takes {name} in fewer ways"
            elif kind in POSITIONAL and position != i:
                yield f"moved {name}"
            if default not in (None, new_default):
                yield f"changed the default of {name}"
    for name, kind, default in new:
        if default is None and kind not in VARIADIC and name not in [p[0] for p in old]:
            yield f"requires {name}"


def breaks(old, new):
    """Yield each way in which a program written for `old` could fail with `new`."""
    if new is None or new["kind"] != old["kind"]:
        yield f"is no longer a {old['kind']}"
        return
    if "parameters" in old:
        yield from parameter_breaks(old["parameters"], new["parameters"])
    for key in ("bases", "choices"):
        if old.get(key) and new.get(key):
            yield from (f"lost {item}" for item in old[key] if item not in new[key])
    if new.get("choices") and not old["choices"]:
        yield "restricts its values"
    if old.get("nargs") != new.get("nargs"):
        yield "takes another number of values"
    yield from (
        f"requires {flag}" for flag in new.get("required", []) if flag not in old["required"]
    )
