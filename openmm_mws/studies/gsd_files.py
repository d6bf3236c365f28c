"""Take a GSD trajectory back to a checkpoint. Its index is rewritten as it grows, so that goes by frames, not bytes."""

import hashlib
import os
from pathlib import Path

from .._types import Json
from ..reporters.gsd import hoomd


def _mark(path: Path, most: float) -> Json:
    """Return the number of frames, up to the `most`, and what tells the last of those from another run's."""
    if not path.stat().st_size:
        return {"frames": 0, "digest": None}
    with hoomd().open(path, "r") as trajectory:
        count = int(min(len(trajectory), most))
        last = trajectory[count - 1].particles.position.tobytes() if count else None
    return {"frames": count, "digest": last and hashlib.sha256(last).hexdigest()[:16]}


def mark(path: Path) -> Json:
    return _mark(path, float("inf"))


def begins_as(path: Path, earlier: Json) -> bool:
    """A mark with no count of frames is at the start of the file if it has no bytes, and else at its end."""
    try:
        return "frames" not in earlier or _mark(path, earlier["frames"]).items() <= earlier.items()
    except (RuntimeError, OSError):
        return False


def cut(path: Path, earlier: Json) -> None:
    """Drop the frames after a mark. The format has no way to do that but to copy the others."""
    frames = earlier.get("frames", None if earlier["bytes"] else 0)
    if frames is None or mark(path)["frames"] <= frames:
        return
    draft = path.with_name(f".{path.name}.shortened.tmp")
    with hoomd().open(path, "r") as old, hoomd().open(draft, "w") as new:
        new.extend(old[:frames])
    os.replace(draft, path)
