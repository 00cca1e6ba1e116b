"""Writing a file so that a failure leaves the earlier one whole."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from sae_polars.core.errors import ArgumentError


def destination(path: str | os.PathLike[str], *suffixes: str) -> Path:
    """The checked path, with links followed, so that no work is spent on a file that cannot be written."""
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"path must be the name of a file, not {type(path).__name__}.")
    if Path(path).suffix.lower() not in suffixes:
        raise ArgumentError(f"The name {os.fspath(path)!r} must end in {suffixes[0]}.")
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r} to write {target.name!r} in.")
    return target


def replace_file(target: Path, content: bytes) -> None:
    """Write beside the target, then rename: readers see the old file or the new one, never a part."""
    draft = target.with_name(f".{os.urandom(6).hex()}.part")
    try:
        with open(draft, "xb") as file:
            with suppress(OSError):
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
