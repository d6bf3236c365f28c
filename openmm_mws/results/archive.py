"""The container of results and checkpoints: a NumPy .npz with a JSON header. See docs/files.md."""

import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np

from .._limits import INFLATION, NESTING
from .._types import Json, PathLike

FORMAT = "openmm_mws"
VERSION = 3
#: Version 3 only adds results with waiting times. All others are still written so that earlier releases read them.
STEADY_VERSION = 2


def write(stream: BinaryIO, header: Json, arrays: Mapping[str, Any]) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION, **header})
    np.savez(stream, header=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)


def damaged(path: PathLike, reason: object) -> ValueError:
    return ValueError(f"{path} is truncated, damaged, or not a saved result or checkpoint: {str(reason)[:300]}")


def read(path: PathLike, contents: BinaryIO | None = None) -> tuple[Json, dict[str, Any]]:
    """Return the header and the arrays, checked against their checksums. `contents` stands for the file."""
    with contents or open(path, "rb") as stream:
        try:
            arrays = _arrays(stream)
            header = json.loads(arrays.pop("header").tobytes()) if "header" in arrays else None
            if not isinstance(header, dict) or header.get("format") != FORMAT:
                raise ValueError("it has no openmm_mws header")
            if not isinstance(header.get("version"), int):
                raise ValueError("its header has no version")
            _check_nesting(header)
        except _UNREADABLE as error:
            raise damaged(path, error) from None
    if header["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, and this release reads up to {VERSION}. Upgrade it."
        )
    return header, arrays


#: RuntimeError covers deep nesting, passwords and unknown compression. OSError is a seek to where the file points.
_UNREADABLE = (
    ValueError,
    TypeError,
    EOFError,
    RuntimeError,
    OSError,
    SyntaxError,
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
)


def _arrays(stream: BinaryIO) -> dict[str, Any]:
    """Read an .npz, without believing what it says of its sizes."""
    if not zipfile.is_zipfile(stream):
        raise ValueError("it is not a complete .npz archive")
    limit, arrays = INFLATION * stream.seek(0, 2) + 256_000_000, {}
    with zipfile.ZipFile(stream) as contents:
        claimed = sum(entry.file_size for entry in contents.infolist())
        if claimed > limit:
            raise ValueError(f"it would unpack to {claimed:,} bytes, and the limit for a file of its size is {limit:,}")
        for entry in contents.infolist():
            with contents.open(entry) as member:
                old = np.lib.format.read_magic(member) == (1, 0)
                shape, _, kind = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
                    member
                )
                if kind.kind not in "iuf" or abs(math.prod(shape)) * kind.itemsize > entry.file_size:
                    raise ValueError(f"{entry.filename} does not hold the {kind} array of shape {shape} that it claims")
                member.seek(0)
                arrays[entry.filename.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays


def _check_nesting(header: Json) -> None:
    level: list[Any] = [header]
    depth = 0
    while level:
        depth += 1
        # Each level of a MixedNoise takes three of the header's.
        NESTING.check((depth - 4) // 3, "its header")
        level = [
            child
            for item in level
            for child in (item.values() if isinstance(item, dict) else item)
            if isinstance(child, dict | list)
        ]
