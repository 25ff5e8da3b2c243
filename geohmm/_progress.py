"""Progress bars, for terminals and notebooks."""

import sys
from importlib.util import find_spec
from typing import Any


def progress_bar(title: str, progress: bool | None, **options: Any) -> Any:
    """A tqdm bar. With `progress` None, it shows only on a terminal or in a notebook."""
    in_notebook = "ipykernel" in sys.modules
    if in_notebook and find_spec("ipywidgets"):  # without them, this import warns
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    # tqdm hides a bar whose output is no terminal if `disable` is None.
    hidden = not progress if progress is not None else False if in_notebook else None
    return tqdm(desc=title, disable=hidden, **options)
