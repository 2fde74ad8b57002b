"""Certificates as JSON tables. Floats survive JSON exactly, so a proof does too."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import control as ct
import numpy as np

from ctrlopt.algorithms.algorithm import Algorithm, as_algorithm
from ctrlopt.algorithms.blocks import Block, EnvelopeGradient, Gradient, Prox
from ctrlopt.algorithms.catalogue import CATALOGUE
from ctrlopt.algorithms.cmo.laws import LAWS
from ctrlopt.algorithms.loop import Loop
from ctrlopt.errors import InputError
from ctrlopt.output import write_whole

KIND, FORMAT = "ctrlopt certificate", 1
_NAMED: dict[str, Any] = CATALOGUE | LAWS


def save(certificate: Any, path: str | os.PathLike[str]) -> None:
    """Write a certificate whole or not at all."""
    proof = {name: getattr(certificate, name) for name in ("rate", "constant", "pole")}
    proof |= {
        "multipliers": certificate.multipliers.tolist(),
        "P": [P.tolist() for P in certificate.P],
    }
    table = {
        "kind": KIND,
        "format": FORMAT,
        "algorithm": describe(certificate.algorithm),
        "problems": dataclasses.asdict(certificate.problems),
        "proof": None if certificate.rate is None else proof,
    }
    write_whole(Path(path), (json.dumps(table, indent=1) + "\n").encode())


def describe(algorithm: Algorithm) -> dict[str, Any]:
    """Return the table of an algorithm."""
    for name, kind in _NAMED.items():
        if type(algorithm) is kind and dataclasses.is_dataclass(algorithm):
            return {"name": name, "parameters": dataclasses.asdict(algorithm)}
    if not isinstance(algorithm, Loop):
        raise InputError(
            f"only a Loop or an algorithm of the catalogue can be saved; got {algorithm!r}"
        )
    structure = algorithm.structure
    return {
        "name": "loop",
        "title": algorithm.name,
        "discrete": structure.discrete,
        "states": list(structure.names),
        "dual_states": np.flatnonzero(structure.dual_states).tolist(),
        "ABCD": structure.coefficients.tolist(),
        "blocks": [
            {"kind": type(b).__name__, "of": b.of, "step": float(b.step)} for b in structure.blocks
        ],
    }


def flag(table: dict[str, Any], key: str) -> bool:
    """Return a truth value. Anything else is refused, or the text "false" would be read as true."""
    if not isinstance(value := table[key], bool):
        raise InputError(f"{key} must be true or false; got {value!r}")
    return value


def rebuild(table: dict[str, Any]) -> Algorithm:
    """Return the algorithm of a table."""
    if table["name"] not in ("loop", *_NAMED):
        raise InputError(
            f"the certificate is damaged or too new: no algorithm is named {table['name']!r}"
        )
    if table["name"] != "loop":
        return as_algorithm(_NAMED[table["name"]](**table["parameters"]))
    rows, n = np.array(table["ABCD"], dtype=float), len(table["states"])
    parts = rows[:n, :n], rows[:n, n:], rows[n:, :n], rows[n:, n:]
    system = ct.ss(*parts, True if flag(table, "discrete") else 0, states=table["states"])
    blocks = [_block(**block) for block in table["blocks"]]
    return Loop(system, blocks, dual_states=table["dual_states"], name=table["title"], check=False)


def _block(kind: str, of: str, step: float) -> Block:
    if kind == "Gradient":
        return Gradient()
    return {"Prox": Prox(step, of), "EnvelopeGradient": EnvelopeGradient(step)}[kind]
