"""Write files."""

import os
from pathlib import Path

from ctrlopt.errors import InputError


def write_whole(path: Path, content: bytes) -> None:
    """Write a file whole or not at all."""
    draft = path.parent / f".{path.name}.{os.getpid()}"
    try:
        draft.write_bytes(content)
        draft.replace(path)
    except OSError as error:
        if draft.exists():
            draft.unlink()
        raise InputError(f"cannot save {path}: {error.strerror}; choose another path") from None
