"""The container of results and checkpoints: a NumPy .npz with a JSON header. See docs/files.md."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._files import replacing
from .._types import Json, PathLike

FORMAT = "openmm_mws"
VERSION = 1


def write(path: PathLike, header: Json, arrays: Mapping[str, Any]) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION, **header})
    with replacing(path) as stream:
        np.savez(stream, header=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)


def read(path: PathLike) -> tuple[Json, dict[str, Any]]:
    """Return the header and the arrays, all read and checked against their checksums."""
    with open(path, "rb") as stream:
        try:
            if not zipfile.is_zipfile(stream):
                raise ValueError("it is not a complete .npz archive")
            stream.seek(0)
            arrays = dict(np.load(stream, allow_pickle=False))
            header = json.loads(arrays.pop("header").tobytes()) if "header" in arrays else None
            if not isinstance(header, dict) or header.get("format") != FORMAT:
                raise ValueError("it has no openmm_mws header")
        except (ValueError, EOFError, NotImplementedError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{path} is truncated, damaged, or not a saved result or checkpoint: {error}") from None
    if header["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, and this release reads up to {VERSION}. Upgrade it."
        )
    return header, arrays
