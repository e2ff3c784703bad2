"""A run's folder in object storage. The run works in a local copy, whose changes are uploaded."""

import fnmatch
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from rayrbc.app import console
from rayrbc.app.exits import NotSaved
from rayrbc.core.errors import InputError
from rayrbc.core.locations import Location, RemotePath

SECONDS_BETWEEN_UPLOADS = 1.0
COPIED_BYTES = 1 << 23
RECORD = "result.json"  # which vouches for the other results


class Mirror:
    """With a folder on this machine there is nothing to do, and `path` is that folder."""

    def __init__(self, place: Location) -> None:
        self.place = place
        self.path = place if isinstance(place, Path) else Path(tempfile.mkdtemp(prefix="rayrbc-"))
        self._uploaded: dict[str, tuple[int, int]] = {}  # each file's inode and time
        self._lock = threading.Lock()

    def fetch(self, wanted: Sequence[str]) -> None:
        """Files that match no pattern come empty: a run needs only to know that they exist."""
        for remote in self.place.iterdir() if self.place.is_dir() else ():
            file = self.path / remote.name
            if remote.is_dir():
                file.mkdir(exist_ok=True)
            elif any(fnmatch.fnmatchcase(remote.name, pattern) for pattern in wanted):
                try:
                    with remote.open("rb") as source, file.open("wb") as target:
                        shutil.copyfileobj(source, target, COPIED_BYTES)
                except OSError as error:
                    raise InputError(f"{remote} cannot be downloaded: {error}") from error
            else:
                file.touch()
                os.utime(file, (0, 0))  # older than anything that the run writes
        self._uploaded = self._stamps()

    def upload(self) -> None:
        """Wherever this is cut short, what is stored can be resumed."""
        if not isinstance(self.place, RemotePath):
            return
        with self._lock, ExitStack() as stack:
            try:  # an open file outlasts the run's deleting it
                stamps = self._stamps()
                changed = [name for name in stamps if stamps[name] != self._uploaded.get(name)]
                opened = {n: stack.enter_context((self.path / n).open("rb")) for n in changed}
            except FileNotFoundError:  # its successor may be missing from the list
                return
            if "solution.npz" in changed and RECORD in self._uploaded:
                self._delete(RECORD)
            for name in sorted(changed, key=_turn):
                self._put(name, opened[name])
                self._uploaded[name] = stamps[name]
            for name in self._uploaded.keys() - stamps.keys():
                self._delete(name)

    def keep_uploading(self, until: threading.Event) -> None:
        has_failed = False
        while not until.wait(SECONDS_BETWEEN_UPLOADS):
            try:
                self.upload()
                has_failed = False
            except InputError as error:
                if not has_failed:
                    console.warn(f"{error} The run goes on, and the upload is tried again.")
                has_failed = True

    def _stamps(self) -> dict[str, tuple[int, int]]:
        stamps = {}
        for folder, _, names in os.walk(self.path):
            for file in (Path(folder, name) for name in names):
                name = file.relative_to(self.path).as_posix()
                if not name.startswith((".partial-", ".lock")):
                    stamps[name] = (status := file.stat()).st_ino, status.st_mtime_ns
        return stamps

    def _put(self, name: str, source: IO[bytes]) -> None:
        assert isinstance(self.place, RemotePath)
        with (
            (self.place / name).in_its_system() as (system, path),
            system.open_output_stream(path, compression=None) as target,
        ):
            shutil.copyfileobj(source, target, COPIED_BYTES)

    def _delete(self, name: str) -> None:
        assert isinstance(self.place, RemotePath)
        with (self.place / name).in_its_system() as (system, path), suppress(FileNotFoundError):
            system.delete_file(path)
        del self._uploaded[name]


def _turn(name: str) -> tuple[bool, bool, str]:
    """A checkpoint comes after the config and the history that it needs."""
    return name == RECORD, fnmatch.fnmatchcase(name, "checkpoint-[0-9]*"), name


@contextmanager
def mirrored(place: Location, wanted: Sequence[str]) -> Iterator[Mirror]:
    """The copy is removed at the end, unless it holds what could not be uploaded."""
    mirror, is_over = Mirror(place), threading.Event()
    if isinstance(place, Path):
        yield mirror
        return
    try:
        mirror.fetch(wanted)
    except BaseException:
        shutil.rmtree(mirror.path)
        raise
    uploading = threading.Thread(target=mirror.keep_uploading, args=(is_over,), daemon=True)
    uploading.start()
    try:
        yield mirror
    except InputError as error:
        raise InputError(str(error).replace(str(mirror.path), str(place))) from error
    finally:
        is_over.set()
        try:
            uploading.join()  # or it could see the copy being removed, and delete the stored files
            mirror.upload()
        except KeyboardInterrupt:
            console.warn(f"The upload was cut short. The run's files are in {mirror.path}.")
            raise
        except InputError as error:
            if any(mirror.path.glob("*.npz")):
                raise NotSaved(f"{error} The run's files are in {mirror.path} instead.") from error
        shutil.rmtree(mirror.path)
