"""The ``ctrlopt`` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version

from ctrlopt.cli import certify, mpc
from ctrlopt.errors import CtrloptError, InputError, SolverWarning


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Return 0 on success, 1 for a numerical failure and 2 for bad input."""
    parser = argparse.ArgumentParser(prog="ctrlopt", description="Optimization as feedback.")
    parser.add_argument("--version", action="version", version=f"ctrlopt {version('ctrlopt')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    mpc.add_commands(commands)
    certify.add_commands(commands)
    options = parser.parse_args(arguments)
    try:
        # The commands report statuses themselves.
        with warnings.catch_warnings(action="ignore", category=SolverWarning):
            return int(options.run(options))
    except CtrloptError as error:
        print(f"ctrlopt: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        print("ctrlopt: out of memory; use a shorter horizon or fewer steps", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
