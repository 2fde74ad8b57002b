"""MATLAB objects: those that mat-io decodes for us, and how to export the others."""

import functools
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ctrlopt.errors import InputError
from ctrlopt.files.models import as_model, texts
from ctrlopt.files.variables import Variable, unreadable

_READ = ("ss", "idss", "tf", "zpk")
# For each other class of model, the MATLAB expression that makes an ss object of it.
_CONVERSIONS = {
    **dict.fromkeys(("idtf", "idproc", "idpoly", "idgrey", "idarx", "uss", "genss"), "ss({})"),
    **dict.fromkeys(("sparss", "mechss"), "full({})"),
    **dict.fromkeys(("frd", "idfrd", "genfrd", "ufrd"), "ss(ssest(idfrd({}), order))"),
    **dict.fromkeys(("idnlarx", "idnlhw", "idNeuralStateSpace"), "ss(linearize({}, ...))"),
    "ltvss": "psample({}, t)",
    "lpvss": "psample({}, t, p)",
}
_CONTROLLERS = ("pid", "pidstd", "pid2", "pidstd2")  # models, but never the plant


def _export_matrices(name: str) -> str:
    return (
        f"if it has no delay, export it with: [A, B, C, D, Ts] = ssdata({name}); "
        "save('plant.mat', 'A', 'B', 'C', 'D', 'Ts')"
    )


def _import_matio() -> Any:
    """Import mat-io, which is slow, and undo its change to a global option of pandas."""
    import pandas

    before = getattr(pandas.options.future, "infer_string", True)
    import matio

    if not before:
        pandas.options.future.infer_string = before
    return matio


def _decoded(name: str, content: Callable[[], bytes], convert: Callable[[Any], Any]) -> Any:
    variable, _, field = name.partition(".")
    try:
        # mat-io reads only from a path, and warns of properties that are not needed here.
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            matio = _import_matio()
            (path := Path(folder, "object.mat")).write_bytes(content())
            value = matio.load_from_mat(path, variable_names=[variable])[variable]
            return convert(value[field].item() if field else value)
    except InputError:
        raise
    except ImportError:
        raise InputError(
            "reading it needs the package mat-io: pip install mat-io. Or, in MATLAB, "
            + _export_matrices(name)
        ) from None
    except Exception as error:  # mat-io raises a dozen kinds
        raise InputError(
            f"it is damaged, or saved in a form that is not known ({error!r}). In MATLAB, "
            f"{_export_matrices(name)}"
        ) from None


def matlab_object(name: str, kind: str, content: Callable[[], bytes]) -> Variable:
    """Return the variable of an object. `content` returns a checked file that holds it."""
    if kind == "string":
        return Variable(None, lambda: _decoded(name, content, texts))
    what = f"{name} is a MATLAB {kind} object"
    if kind in _READ:
        model = functools.cache(lambda: _decoded(name, content, as_model))
        return unreadable(f"{what}, and not a matrix", may_hold_plant=True, model=model)
    if kind not in (*_CONVERSIONS, *_CONTROLLERS):
        return unreadable(f"{what}, which only MATLAB reads")
    conversion = _CONVERSIONS.get(kind, "ss({})").format(name)
    matrices = f". Or, {_export_matrices(name)}" if conversion == f"ss({name})" else ""
    return unreadable(
        f"{what}, which only MATLAB reads. Export it there with: plant = {conversion}; "
        f"save('plant.mat', 'plant'){matrices}",
        may_hold_plant=kind not in _CONTROLLERS,
    )
