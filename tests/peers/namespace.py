"""A network namespace that has only loopback, for peers that bind every address and for default ports."""

import os
import subprocess
from contextlib import contextmanager

import pytest

UNSHARE = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])]
LOOPBACK_UP = 'PATH="$PATH:/usr/sbin" ip link set lo up'


def require_namespaces():
    if subprocess.run([*UNSHARE, "true"], check=False).returncode:
        pytest.skip("needs the right to make a network namespace")


@contextmanager
def namespace():
    """Gives the words that run a command inside it."""
    require_namespaces()
    command = [*UNSHARE, "sh", "-c", f"{LOOPBACK_UP} && echo up && exec cat"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"up\n"
        as_root = ["--user", "--preserve-credentials"] if os.geteuid() else []
        yield ["nsenter", "--target", str(holder.pid), "--net", *as_root]
