"""Paths as users give them, and replacing a file whole."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesclust._problems import DataError

_OWNER_ONLY = 0o600
_AS_THE_UMASK_ALLOWS = 0o666


def _as_path(option: str, path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fsdecode(path):
        raise DataError(f"{option} must be the name of a file, as text or a Path; found {path!r}.")
    return Path(os.path.expanduser(os.fsdecode(path)))


def path_to_read(option: str, path: object) -> Path:
    """Return the path of a file that exists."""
    source = _as_path(option, path)
    if source.is_dir():
        raise FileNotFoundError(f"There is no file {str(source)!r}: that is a folder.")
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {str(source)!r}.")
    return source


def path_to_write(option: str, path: object) -> Path:
    """Return where a file is to be written. If `path` is a link, that is the file that it points to."""
    given = _as_path(option, path)
    target = Path(os.path.realpath(given))
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {str(given)!r}: that is a folder. Add the file's name.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(given)!r}: the folder {str(target.parent)!r} does not exist.")
    if target.exists() and not target.is_file():
        raise DataError(f"Cannot save to {str(given)!r}: that is not an ordinary file.")
    return target


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Give a temporary path to write to, which then takes the place and the permissions of `target`, all at once."""
    temporary = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        # The new content of a private file is never open to others, even while it is being written.
        temporary.touch(_OWNER_ONLY if target.exists() else _AS_THE_UMASK_ALLOWS)
    except OSError as error:
        raise type(error)(f"Cannot save to {str(target)!r}: {error.strerror}. Choose another folder.") from None
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
