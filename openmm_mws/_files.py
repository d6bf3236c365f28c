"""Write files so that a reader, or a killed job, finds the old contents or the new and never a mixture."""

import contextlib
import csv
import io
import os
import secrets
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from ._types import PathLike


def _draft_of(target: Path) -> Path:
    return target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")


def _replace(draft: Path, target: Path) -> None:
    """Windows refuses while anything has the target open, as virus scanners and indexers do for a moment."""
    for pause in (0.01, 0.05, 0.2):
        with contextlib.suppress(PermissionError):
            return os.replace(draft, target)
        time.sleep(pause)
    return os.replace(draft, target)


def writable(path: PathLike, name: str) -> Path:
    """Return `path` made absolute, having checked that `replacing` could write it now."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, because the file is replaced whole each time; got {path!r}")
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {name} {str(path)!r}: it exists and is not a regular file")
    try:
        # Not through tempfile, which on Windows tries billions of names in a directory that it may not write.
        draft = _draft_of(target)
        draft.touch()
        draft.unlink()
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {name} {str(path)!r}: {error.strerror}") from None
    return target


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Open a new file that takes the place of `path` once it is safely on disk."""
    target = writable(path, "file")
    draft = _draft_of(target)
    try:
        with open(draft, "wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        _replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {target}: {error.strerror}. Any earlier version is intact") from error
    finally:
        draft.unlink(missing_ok=True)


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value  # A spreadsheet would run it as a formula.
    return value


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Replace `path` with a table that has one header row."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    with replacing(path) as stream:
        stream.write(text.getvalue().encode())
