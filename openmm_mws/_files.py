"""Write files so that a reader, or a killed job, finds the old contents or the new and never a mixture."""

import contextlib
import csv
import io
import os
import secrets
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from ._types import PathLike


def writable(path: PathLike, name: str) -> Path:
    """Return `path` made absolute, having checked that `replacing` could write it now."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, because the file is replaced whole each time; got {path!r}")
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {name} {str(path)!r}: it exists and is not a regular file")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {name} {str(path)!r}: {error.strerror}") from None
    return target


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Open a new file that takes the place of `path` once it is safely on disk."""
    target = writable(path, "file")
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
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
    writer.writerow(header)
    writer.writerows(map(_cell, row) for row in rows)
    with replacing(path) as stream:
        stream.write(text.getvalue().encode())
