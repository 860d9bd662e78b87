import os
import subprocess
import sys

import pytest

from ems.errors import InputError
from ems.service.lock import own_site
from ems.site import load_site
from tests.support import make_site

HOLDER = """
import sys
from ems.service.lock import own_site
from ems.site import load_site
with own_site(load_site(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="systemd and abstract sockets")
def test_a_daemon_under_systemd_holds_the_site_against_a_shell_until_it_is_killed(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text('[site]\nname = "lab"\ntimezone = "UTC"\n')
    (tmp_path / "alias").symlink_to(tmp_path)
    site = load_site(tmp_path / "alias" / "site.toml")
    systemd = os.environ | {"STATE_DIRECTORY": str(tmp_path / "elsewhere")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, path], env=systemd, **pipes) as daemon:
        assert daemon.stdout.readline() == b"held\n"
        with pytest.raises(InputError, match=f"held by process {daemon.pid} "), own_site(site):
            pass
        with own_site(make_site(folder=tmp_path, name="another")):
            pass
        daemon.kill()
    with own_site(site):
        assert not site.state_dir.exists(), "an admin must not leave a folder that the daemon cannot write"


def test_two_sites_cannot_share_a_state_folder(tmp_path):
    first, second = (make_site(name=name, state_dir=str(tmp_path), folder=tmp_path) for name in "ab")
    with own_site(first), pytest.raises(InputError, match="another process"), own_site(second):
        pass
