"""One owner: only one process at a time may switch a site.

A daemon under systemd and an admin's shell share no writable folder, so on Linux the lock is a name in
the abstract socket namespace, made from the site's name and folder. The state folder is locked as well,
which covers containers and other systems. The kernel drops both when the process dies.
"""

import errno
import fcntl
import hashlib
import os
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ems.errors import InputError
from ems.site import Site

UNKNOWN_HOLDER = "another process"


class SiteBusyError(InputError):
    def __init__(self, site: Site, holder: str) -> None:
        super().__init__(
            f"The site '{site.name}' is held by {holder}, so no device was touched. Stop that first, or ask "
            "a running daemon for its safe state with `ems ctl SITE mode safe`."
        )


@contextmanager
def own_site(site: Site) -> Iterator[None]:
    """Raises `SiteBusyError`, which names the holder."""
    with ExitStack() as held:
        if sys.platform == "linux":
            _claim_name(site, held.enter_context(socket.socket(socket.AF_UNIX)))
        else:
            site.state_dir.mkdir(parents=True, exist_ok=True)
        # A folder made by an admin's command could be closed to the daemon's user, so none is made here.
        with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            folder = os.open(site.state_dir, os.O_RDONLY | os.O_DIRECTORY)
            held.callback(os.close, folder)
            _claim_folder(site, folder)
        yield


def _claim_name(site: Site, holder: socket.socket) -> None:
    identity = os.fsencode(site.folder.resolve()) + b"\0" + site.name.encode()
    address = f"\0predis-ems/{hashlib.sha256(identity).hexdigest()}"
    try:
        holder.bind(address)
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise
        raise SiteBusyError(site, _holder_of(address)) from None
    holder.listen(socket.SOMAXCONN)


def _claim_folder(site: Site, folder: int) -> None:
    try:
        fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise SiteBusyError(site, f"{UNKNOWN_HOLDER} that uses {site.state_dir}") from None
    except OSError:
        # Some network file systems cannot lock a folder. On Linux the name still guards the site.
        if sys.platform != "linux":
            raise


def _holder_of(address: str) -> str:
    with socket.socket(socket.AF_UNIX) as asking:
        asking.setblocking(False)
        if asking.connect_ex(address):
            return UNKNOWN_HOLDER
        pid, _, _ = struct.unpack("3i", asking.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    try:
        words = Path(f"/proc/{pid}/cmdline").read_bytes().decode(errors="replace").split("\0")
    except OSError:
        return f"process {pid}"
    names = [Path(word).name for word in words]
    command = ["ems", *words[names.index("ems") + 1 :]] if "ems" in names else names[:1]
    return f"process {pid} (`{' '.join(command).strip()}`)"
