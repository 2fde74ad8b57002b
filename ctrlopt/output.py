"""Write files."""

import contextlib
import os
import secrets
from collections.abc import Collection
from pathlib import Path

from ctrlopt.errors import InputError


def require_destination(path: Path, kinds: Collection[str] | None = None, usual: str = "") -> None:
    """Refuse a path that cannot be written, or whose suffix is not one of `kinds`."""
    if kinds is not None and path.suffix[1:].lower() not in kinds:
        raise InputError(f"cannot save {path}: end the name in {usual}")
    if not path.parent.is_dir():
        raise InputError(f"cannot save {path}: the folder {path.parent} does not exist")
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"cannot save {path}: it is a folder or a device; choose another path")


def write_whole(path: Path, content: bytes) -> None:
    """Write a file whole or not at all. A link is followed, and a file's permissions are kept."""
    require_destination(path)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".ctrlopt-{secrets.token_hex(6)}")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot save {path}: {error.strerror}; choose another path") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
