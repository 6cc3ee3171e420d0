"""Writing a file so that a failure loses nothing."""

import contextlib
import errno
import os
import secrets
import stat
from pathlib import Path


def write_file(path: str | os.PathLike[str], content: bytes) -> None:
    """Write all of `content`, or leave `path` as it was.

    A draft beside the file takes its place once it is complete, with the earlier file's permissions. A symbolic link is
    followed and stays. A pipe or a device is written to directly. A file that is read-only is never replaced.
    """
    path = os.fspath(path)
    try:
        earlier = os.stat(path)
    except FileNotFoundError:
        earlier = None
    target = Path(os.path.realpath(path))
    if not os.path.basename(path) or (earlier and not target.is_file()):  # a folder, a pipe or a device
        with open(path, "wb") as stream:  # which refuses a folder
            stream.write(content)
        return
    # A rename asks only for the folder's permission, and the system lets root write to any file.
    if earlier and not (earlier.st_mode & stat.S_IWUSR and os.access(path, os.W_OK)):
        raise PermissionError(errno.EACCES, "The file is read-only, so it was not replaced", path)
    try:
        _replace(target, content, earlier)
    except OSError as error:  # name the user's file, and not the draft
        raise OSError(error.errno, f"{error.strerror or error} (nothing was saved)", path) from None


def _replace(target: Path, content: bytes, earlier: os.stat_result | None) -> None:
    draft = target.with_name(f".esndist-{secrets.token_hex(8)}.tmp")
    mode = 0o600 if earlier else 0o666  # less the umask; a private file's draft is private from the start
    stream = open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
    try:
        with stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())  # a full disk may say so only here
        if earlier and hasattr(os, "chown"):  # copy the group and then the owner, as far as this user may
            for owner, group in ((-1, earlier.st_gid), (earlier.st_uid, -1)):  # -1 leaves that one as it is
                with contextlib.suppress(OSError):
                    os.chown(draft, owner, group)
        if earlier:
            draft.chmod(stat.S_IMODE(earlier.st_mode))
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
