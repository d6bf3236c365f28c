"""Keep the files that a user's `build` and its reporters would overwrite.

OpenMM's reporters empty their files as they are made, and `build` is called again to compare or resume a run. Python
tells an audit hook of each file before it is opened, replaced or removed, which is in time to rename it.
"""

import contextlib
import filecmp
import functools
import itertools
import json
import os
import secrets
import shutil
import stat
import sys
import tempfile
import threading
import warnings
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any

#: Which argument of each audit event is the path that is written.
_EVENTS = {"open": 0, "os.mkdir": 0, "os.remove": 0, "os.rename": 1, "os.rmdir": 0, "shutil.rmtree": 0}
#: Python's and Numba's compiled code.
_CACHES = (".pyc", ".nbi", ".nbc")
_THREAD = threading.local()
#: So many bytes at the start of a DCD file change as frames are added.
CHANGING_HEAD = 48


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _EVENTS and (keeper := getattr(_THREAD, "keeper", None)) is not None:
        _THREAD.keeper = None  # Its own renaming raises events too.
        try:
            keeper.notice(event, arguments)
        finally:
            _THREAD.keeper = keeper


@functools.cache
def _install() -> None:
    """MDTraj writes DCD files from C, and only at their first frame, so it is made to announce them as Python does."""
    import mdtraj.reporters

    def announce(owner: type, method: str, argument: str) -> None:
        original = getattr(owner, method)

        @functools.wraps(original)
        def announcing(self: Any, *args: Any, **kwargs: Any) -> Any:
            name = args[0] if args else kwargs.get(argument)
            if isinstance(name, str | os.PathLike) and kwargs.get("force_overwrite", True):
                _audit("open", (name, "w", os.O_WRONLY | os.O_TRUNC))
            return original(self, *args, **kwargs)

        setattr(owner, method, announcing)

    sys.addaudithook(_audit)
    announce(mdtraj.reporters.DCDReporter, "__init__", "file")
    announce(mdtraj.Trajectory, "save_dcd", "filename")


def _open_for_writing() -> set[Path]:
    """Return the files that this process is writing, in any language. Only Linux lists them."""
    found = set()
    for link in Path("/proc/self/fd").glob("*"):
        with contextlib.suppress(OSError):
            if link.lstat().st_mode & stat.S_IWUSR and link.readlink().is_file():
                found.add(link.readlink())
    return found


def _reserve_part(path: Path) -> Path:
    """Make and return an empty ``name.part1.dcd`` beside ``name.dcd``, or the next number that is free."""
    stem = Path(path.stem).stem if path.suffix in (".gz", ".bz2", ".xz") else path.stem
    for number in itertools.count(1):
        part = path.with_name(f"{stem}.part{number}{path.name[len(stem) :]}")
        with contextlib.suppress(FileExistsError):
            part.touch(exist_ok=False)
            break
    return part


def digest_before(path: Path, size: int) -> int:
    """Return a checksum of the bytes just before `size`, which tells whether a file has since only been added to."""
    with open(path, "rb") as file:
        start = file.seek(min(size, max(size - 4096, CHANGING_HEAD)))
        return zlib.crc32(file.read(size - start))


class _Extent:
    """How far a file reaches, so that what is appended to it can be taken off again."""

    def __init__(self, path: Path) -> None:
        self._path, self._stat = path, path.stat()
        self._digest = digest_before(path, self._stat.st_size)
        with open(path, "rb") as file:
            self._head = file.read(CHANGING_HEAD)

    def restore(self) -> None:
        path, size = self._path, self._stat.st_size
        if path.stat().st_size > size and digest_before(path, size) == self._digest:
            with open(path, "r+b") as file:
                file.truncate(size)
                file.write(self._head)
            os.utime(path, ns=(self._stat.st_atime_ns, self._stat.st_mtime_ns))


class Keeper:
    """Within its ``with``, a file that is about to be overwritten or removed first becomes a numbered part.

    On leaving, each is put back if the keeper is still on `trial`; else those that differ from the new files stay.
    `hidden` are files that compiled libraries write, of which Python hears nothing, so they are copied beforehand.
    Runs that share a path take turns at their trials, by the file `lock`. A trial lists its parts in `journal`,
    so that the next keeper puts them back if this process is killed. What a trial appends to the run's own files,
    which are those beside `journal` and those for which `is_private` holds, is taken off again.
    """

    def __init__(
        self, lock: Path, journal: Path, hidden: Iterable[str], is_private: Callable[[Path], bool], *, trial: bool
    ) -> None:
        self._lock_path, self._hidden, self._trial = lock, [Path(path) for path in hidden], trial
        self._journal, self._is_private = journal, is_private
        self._extents: dict[Path, _Extent] = {}
        self._lock: IO[bytes] | None = None
        #: Where the earlier contents of each path are.
        self.parts: dict[Path, Path] = {}
        #: Paths that may be overwritten.
        self.free: set[Path] = set()
        self._opened: set[Path] = set()
        #: Where `build` has moved each file to, and each folder with its status.
        self._moved: dict[Path, Path] = {}
        self._moved_folders: list[tuple[Path, Path, os.stat_result]] = []

    def __enter__(self) -> "Keeper":
        _install()
        self._opened = _open_for_writing()
        self._recover()
        for path in filter(Path.is_file, self._hidden):
            self._take_turn(path)
            self.parts[path] = Path(shutil.copy2(path, _reserve_part(path)))
            self.free.add(path)
        for path in self._journal.parent.rglob("*") if self._trial else ():
            self._measure(path)
        _THREAD.keeper = self
        return self

    def _measure(self, path: Path) -> None:
        if path not in self._extents and path.is_file():
            with contextlib.suppress(OSError):
                self._extents[path] = _Extent(path)

    def _recover(self) -> None:
        """Put back what a killed trial left as parts. Whatever is in their place is kept, unless it is empty."""
        for line in self._journal.read_text().splitlines() if self._journal.exists() else ():
            with contextlib.suppress(OSError, ValueError):
                path, part = map(Path, json.loads(line))
                if part.stat().st_size:
                    if path.is_file() and path.stat().st_size:
                        path.replace(_reserve_part(path))
                    part.replace(path)
        self._journal.unlink(missing_ok=True)

    def notice(self, event: str, arguments: tuple[Any, ...]) -> None:
        name = arguments[_EVENTS[event]]
        if isinstance(name, int) or (event == "open" and not arguments[2] & (os.O_WRONLY | os.O_RDWR)):
            return
        # The last argument of these is a directory's descriptor, which rmtree uses within a tree that is already kept.
        if event != "open" and (arguments[-1] not in (None, -1) or os.path.islink(name)):
            return
        path = Path(os.path.realpath(os.fsdecode(name)))
        self._opened.add(path)
        whole = event in ("os.rmdir", "shutil.rmtree") and self._keep_whole(path, emptied=event == "os.rmdir")
        if whole or event == "os.rmdir" or path in self.free or path.suffix in _CACHES:
            pass
        elif not os.path.exists(path):
            self.free.add(path)
        elif event != "os.mkdir" and (event != "open" or arguments[2] & os.O_TRUNC):
            self._set_aside(path, tree=event == "shutil.rmtree")
        elif self._trial and self._is_private(path):
            self._measure(path)
        if event == "os.rename" and not os.path.islink(arguments[0]):
            self._keep_moved(Path(os.path.realpath(os.fsdecode(arguments[0]))), path)

    def _keep_whole(self, folder: Path, *, emptied: bool) -> bool:
        """Set aside a folder that is being removed and holds parts. Return whether it does."""
        inside = {path: part for path, part in self.parts.items() if folder in part.parents}
        if not inside or (emptied and set(folder.iterdir()) - set(inside.values())):
            return False
        for path in reversed(inside):
            self.put_back(path)
        self._set_aside(folder, tree=True)
        return True

    def _keep_moved(self, path: Path, destination: Path) -> None:
        """Give a second name to what is about to be moved, as by a script that makes backups."""
        if path in self.free or not path.exists() or destination.suffix in _CACHES:
            return
        self._take_turn(path)
        self.free.add(path)
        if path.is_dir():
            self._moved_folders.append((path, destination, path.stat()))
            return
        part = self._new_part(path)
        part.unlink()
        try:
            os.link(path, part)
        except OSError:
            shutil.copy2(path, part)
        self.parts[path], self._moved[path] = part, destination

    def _new_part(self, path: Path) -> Path:
        part = _reserve_part(path)
        if self._trial:
            with self._journal.open("a") as journal:
                print(json.dumps([str(path), str(part)]), file=journal)
        return part

    def _is_moved(self, path: Path) -> bool:
        """Tell whether its earlier contents are where they were moved to."""
        with contextlib.suppress(KeyError, OSError):
            return self._moved[path].samefile(self.parts[path])
        return False

    def _set_aside(self, path: Path, *, tree: bool) -> None:
        """Leave an empty one in its place, so that the call that was overheard does what it would have."""
        self._take_turn(path)
        if path.is_dir() if tree else path.is_file() and path.stat().st_size:
            part = self._new_part(path)
            if tree:
                part.unlink()
            owner = next((each for each in self.parts if self.parts[each] == path), path)  # It may be a part itself.
            self.parts[owner] = path.replace(part)
            path.mkdir(exist_ok=True) if tree else path.touch(stat.S_IMODE(part.stat().st_mode))
        self.free.add(path)

    def _take_turn(self, path: Path) -> None:
        """Wait until no other trial has this path. Windows has no such locks, and renames no file that is in use."""
        if self._trial and sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):
                self._lock = self._lock or self._lock_path.open("ab")
                self._opened.add(self._lock_path)
                fcntl.lockf(self._lock, fcntl.LOCK_EX, 1, zlib.crc32(os.fsencode(path)) >> 1)

    def end_trial(self) -> None:
        self._trial, self.free = False, self.free | {self._journal}
        self._journal.unlink(missing_ok=True)
        if self._lock is not None:
            self._lock.close()

    def hidden(self) -> list[str]:
        """Return the files that compiled libraries have been found to write."""
        return sorted(map(str, {*self._hidden, *(_open_for_writing() - self._opened)}))

    def put_back(self, path: Path) -> None:
        if self._is_moved(path):
            self._moved[path].unlink()
        part = self.parts.pop(path)
        self.free.add(path)
        if part.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        part.replace(path)
        part.unlink(missing_ok=True)  # Renaming does nothing if both are names of one file.

    def __exit__(self, *_: object) -> None:
        _THREAD.keeper = None
        for path, destination, status in reversed(self._moved_folders) if self._trial else ():
            with contextlib.suppress(OSError):
                if os.path.samestat(destination.stat(), status):
                    shutil.rmtree(path, ignore_errors=True)  # All that is there now, the trial has made.
                    destination.replace(path)
        for path, part in reversed(list(self.parts.items())):
            with contextlib.suppress(OSError):
                if self._trial or (path.is_file() and filecmp.cmp(path, part, shallow=False)):
                    self.put_back(path)
                    continue
                if self._is_moved(path):
                    part.unlink()
                    continue
            warnings.warn(
                "A run was about to overwrite a file that it cannot continue. What was in such a file is kept beside "
                "it, with .part1, .part2 and so on in its name.",
                RuntimeWarning,
                stacklevel=1,
            )
        for extent in self._extents.values() if self._trial else ():
            with contextlib.suppress(OSError):
                extent.restore()
        self.end_trial()


class Copier(Keeper):
    """Keeps a copy as the part, and leaves the file itself in place for the other processes that have it open."""

    def __init__(self) -> None:
        unused = Path(tempfile.gettempdir(), secrets.token_hex(16))
        super().__init__(unused, unused, (), lambda _: False, trial=False)

    def _set_aside(self, path: Path, *, tree: bool) -> None:
        if path.is_dir() if tree else path.is_file() and path.stat().st_size:
            self.parts[path] = part = _reserve_part(path)
            if tree:
                part.unlink()
            (shutil.copytree if tree else shutil.copy2)(path, part)
        self.free.add(path)

    def _keep_whole(self, folder: Path, *, emptied: bool) -> bool:
        return False

    def put_back(self, path: Path) -> None:
        """The file is the same as before."""
        self.parts.pop(path).unlink()
