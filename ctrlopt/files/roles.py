"""Decide which of a file's variables play which part in a plant.

The matrices of one plant have names that differ only in their letter: A and B, Ad and Bd, or sys.a
and sys.b.
"""

import re
import reprlib
from collections.abc import Mapping
from typing import Any, NamedTuple

from ctrlopt.errors import InputError
from ctrlopt.files.variables import Variables

# The names that each part goes by, the most usual first.
_SPELLINGS = {
    "A": ("A",),
    "B": ("B", "Bu", "B2"),
    "C": ("C", "Cy", "C2"),
    "D": ("D", "Du", "Dyu", "D22"),
    "E": ("E",),
    "dt": ("dt", "Ts"),
    "states": ("states", "StateName"),
    "inputs": ("inputs", "InputName"),
    "outputs": ("outputs", "OutputName"),
}

_CONTINUOUS = re.compile(r"_?c(t|ont\w*)?", re.I)  # as the end of a name such as Ac or A_cont
_DISCRETE = re.compile(r"_?d(t|isc\w*)?", re.I)


class _Family(NamedTuple):
    prefix: str
    suffix: str = ""


def _family(name: str) -> _Family | None:
    match = re.fullmatch(r"(.*[._]|)[Aa]([^.]*)", name)
    return _Family(*match.groups()) if match else None


class Roles:
    """The parts of the one plant in a file, or of the one that `names` picks."""

    def __init__(self, variables: Variables, names: Any) -> None:
        self.variables, self._by_lower = variables, dict[str, list[str]]()
        for name, variable in variables.items():
            if variable.size != 0:  # MATLAB writes [] for what is not there
                self._by_lower.setdefault(name.lower(), []).append(name)
        self.given = self._checked(names)
        self.family = self._choose()

    def _checked(self, names: Any) -> dict[str, str | None]:
        if names is None:
            return {}
        if not isinstance(names, Mapping) or not all(
            isinstance(name, str) or (name is None and role not in ("A", "B"))
            for role, name in names.items()
        ):
            raise InputError(
                f'names must be like {{"A": "Abare", "B": "Bbare"}}; got {reprlib.repr(names)}'
            )
        roles = {role.lower(): role for role in _SPELLINGS} | {"ts": "dt"}
        if unknown := [role for role in names if str(role).lower() not in roles]:
            raise InputError(
                f"names has the key {unknown[0]!r}; its keys are {', '.join(_SPELLINGS)}"
            )
        # An empty name is how TOML and the command line say None.
        return {roles[r.lower()]: self.resolve(name) if name else None for r, name in names.items()}

    def resolve(self, name: str) -> str:
        """Return the variable that a user means, who may have left out its struct or its case."""
        fields = {other: other.rpartition(".")[2] for other in self.variables}
        for matches in (
            [name] if name in fields else [],
            [other for other, field in fields.items() if field == name],
            [
                other
                for other, field in fields.items()
                if name.lower() in (other.lower(), field.lower())
            ],
        ):
            if len(matches) > 1:
                raise InputError(f"{name!r} may mean {' or '.join(matches)}; give one of those")
            if matches:
                return matches[0]
        raise InputError(f"there is no variable {name!r}; {self.contents()}")

    def contents(self) -> str:
        """Say what the file holds."""
        names = sorted(self.variables, key=lambda name: -(self.variables[name].size or 0))
        more = f" and {len(names) - 15} more" if len(names) > 15 else ""
        return f"it holds {', '.join(names[:15])}{more}" if names else "it holds no variables"

    def spelled(self, family: _Family, word: str) -> list[str]:
        """Return the variables that are this word of a family, in any letter case."""
        return self._by_lower.get(f"{family.prefix}{word}{family.suffix}".lower(), [])

    def _choose(self) -> _Family:
        if chosen := self.given.get("A"):
            return _family(chosen) or _Family("".join(chosen.rpartition(".")[:2]))
        plants = {}
        for name, variable in self.variables.items():
            shape = (1, 1) if variable.size == 1 else variable.shape or ()
            if (family := _family(name)) and len(shape) == 2 and shape[0] == shape[1] > 0:
                inputs = [B for word in _SPELLINGS["B"] for B in self.spelled(family, word)]
                fitting = [B for B in inputs if shape[0] in (self.variables[B].shape or (1,))]
                if fitting:
                    same_case = [B for B in fitting if B.islower() == name.islower()]
                    plants[name] = family, (same_case or fitting)[0]
        # Scalars such as a1 and b1 are a model's parameters, unless there is nothing else.
        plants = {A: rest for A, rest in plants.items() if self.variables[A].size != 1} or plants
        families = [family for family, _ in plants.values()]
        if len(plants) > 1 or any(f.suffix or f.prefix.endswith("_") for f in families):
            choices = " or ".join(
                f'{{"A": "{A}", "B": "{B}"}}' for A, (_, B) in list(plants.items())[:6]
            )
            found = "more than one plant" if len(plants) > 1 else "no A and B"
            raise InputError(f"it holds {found}; choose with names={choices}")
        if families:
            return families[0]
        # With no pair that fits, the struct is the one that has the most telling name.
        for word in ("a", "abcd", "m"):
            for name in self.variables:
                if name.rpartition(".")[2].lower() == word:
                    return _Family(name[: -len(word)])
        return _Family("")

    def find(self, role: str) -> list[str]:
        """Return the variables that may play a part: none, one, or several that must be told apart."""
        if role in self.given:
            return [name for name in [self.given[role]] if name]
        words = _SPELLINGS.get(role, (role,))
        for family in self._families(role):
            found = [self.spelled(family, word) for word in words]
            if any(found):
                return (
                    [n for names in found for n in names]
                    if role == "dt"
                    else next(filter(None, found))
                )
        return []

    def _families(self, role: str) -> list[_Family]:
        """Ad and Bd often go with a plain C, and a struct with a Ts beside it."""
        if role in ("A", "B"):
            return [self.family]
        plain = _Family("".join(self.family.prefix.rpartition(".")[:2]))
        return [self.family, plain, _Family("")] if role == "dt" else [self.family, plain]

    def looks_continuous(self) -> bool:
        """Return whether the plant is named like Ac, or stands beside one named like Ad."""
        prefix, suffix = self.family
        others = [
            family
            for name in self.variables
            if (family := _family(name)) and family.prefix == prefix and self.spelled(family, "B")
        ]
        return bool(_CONTINUOUS.fullmatch(suffix)) or (
            not suffix and any(_DISCRETE.fullmatch(other.suffix) for other in others)
        )

    def doubt(self, role: str, name: str) -> str | None:
        """Return what else a variable may be that fits a part, but was not named for it."""
        if role in self.given:
            return None
        if role == "E" and name not in self.spelled(self.family, "E"):
            return "that of another plant"
        if role == "D" and name not in self.spelled(self.family, "D"):
            # Du and D22 go with the usual B and C, and not with B1 or Cz.
            for part in ("B", "C"):
                usual = [
                    found
                    for family in self._families(role)
                    for word in _SPELLINGS[part]
                    for found in self.spelled(family, word)
                ]
                if (chosen := self.given.get(part)) and usual and chosen not in usual:
                    return f"the one that goes with {usual[0]}"
        if role in ("A", "M") and self.variables[name].size == 1 and name[-1].islower():
            for other, variable in self.variables.items():
                shape = variable.shape or ()
                if variable.suspect or (len(shape) == 2 and shape[0] == shape[1] > 1):
                    return f"a parameter of a plant in {other}"
        return None

    def is_own(self, role: str, name: str) -> bool:
        """Return whether a variable was named by the user, or is spelled like the plant's A."""
        if role in self.given:
            return True
        A, letter = next(iter(self.find("A")), "A"), name[len(self.family.prefix) :][:1]
        own = any(name in self.spelled(self.family, word) for word in _SPELLINGS.get(role, (role,)))
        return own and (letter.isupper() or A[len(self.family.prefix) :][:1].islower())
