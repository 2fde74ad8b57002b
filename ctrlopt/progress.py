"""Progress bars for long work."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")


def progress(items: Iterable[Item], label: str) -> Iterator[Item]:
    """Yield the items. On a terminal or in a notebook, show a bar once two seconds have passed."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not watched:
        yield from items
        return
    from tqdm import tqdm

    yield from tqdm(items, desc=label, delay=2.0, leave=False)
