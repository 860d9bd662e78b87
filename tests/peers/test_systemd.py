"""The installer and the units, on a minimal Debian 12 under a real systemd.

The outlet is the rig's, behind a broker that needs a password. The tests share one machine, and run in order.
"""

import json
import re
import time

import pytest

from tests.peers.debian import CLONE, booted
from tests.support import ROOT, wait_for

pytestmark = pytest.mark.timeout(1800)

SITE_FILE, PASSWORD = "/etc/predis-ems/site.toml", "a-password-for-the-test"
SITE = """
[site]
name = "my-school"
timezone = "Europe/Paris"

[tariff]
import_fee_per_kwh = 0.2

[mqtt]
username = "ems"
password = { credential = "mqtt" }

[[link]]
name = "plugs"
driver = "mqtt"
username = "plugs"
password = { credential = "plugs" }

[[load]]
name = "fountain"
generated = { profile = "constant", mean_w = 150 }
sheddable = true
outlet = { link = "plugs", profile = "zigbee2mqtt-plug", topic = "zigbee2mqtt/fountain" }
"""
TYPO = SITE.replace("[tariff]", "[tarif]")
BROKER = "listener 1883 127.0.0.1\npassword_file /etc/mosquitto/passwords\nacl_file /etc/mosquitto/acl\n"


def manual(start):
    """The manual's line that starts so. The shell is root's already."""
    pages = "\n".join(page.read_text() for page in sorted((ROOT / "docs").glob("*.md")))
    return re.search(rf"(?m)^sudo ({re.escape(start)}.*)", pages)[1]


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    with booted(tmp_path_factory.mktemp("debian")) as debian:
        assert debian.attempt("test -e /bin/kill -o -e /usr/bin/python3").returncode == 1
        debian.run(f"cd {CLONE} && {manual('systemd/install')}")
        debian.starter_state = debian.show("ActiveState"), debian.show("UnitFileState")
        access = (ROOT / "config/mosquitto/acl").read_text().replace("lab", "my-school")
        debian.write("/etc/mosquitto/acl", f"{access}\nuser plugs\ntopic readwrite zigbee2mqtt/#\n")
        debian.write("/etc/mosquitto/passwords", f"ems:{PASSWORD}\nplugs:{PASSWORD}\n")
        debian.write("/etc/mosquitto/conf.d/test.conf", BROKER)
        debian.run("mosquitto_passwd -U /etc/mosquitto/passwords && systemctl restart mosquitto")
        for name in ("mqtt", "plugs"):
            debian.write(f"/etc/predis-ems/secrets/{name}", f"{PASSWORD}\n")
        debian.write("/etc/predis-ems/rig.toml", SITE)
        order = "-p After=mosquitto.service -p Before=predis-ems.service"
        debian.run(f"systemd-run --unit rig {order} ems rig /etc/predis-ems/rig.toml --state /srv/truth.json")
        wait_for(debian.path("/srv/truth.json").exists, "the rig")
        yield debian


def outlet_is_on(debian):
    return json.loads(debian.path("/srv/truth.json").read_text())["outlets"]["fountain"]


def ctl(debian, words):
    return json.loads(debian.run(f"ems ctl {SITE_FILE} {words} --json"))


@pytest.fixture
def debian(machine):
    """The service runs the site, and holds its outlet off."""
    was_as_wanted = machine.path(SITE_FILE).read_text() == SITE
    machine.write(SITE_FILE, SITE)
    machine.run(f"systemctl {'start' if was_as_wanted else 'restart'} predis-ems")
    wait_for(lambda: machine.attempt(f"ems ctl {SITE_FILE} force fountain off").returncode == 0, "a reply")
    wait_for(lambda: not outlet_is_on(machine), "the outlet to open")
    return machine


def test_one_step_installs_pinned_versions_and_starts_the_service(machine):
    assert machine.starter_state == ("active", "enabled")
    assert machine.run("command -v ems") == "/usr/local/bin/ems"

    def pins(text):
        return {re.sub(r"[-_.]+", "-", line.lower()) for line in text.splitlines() if "==" in line}

    installed = pins(machine.run("/opt/predis-ems/bin/python -m pip freeze"))
    assert len(installed) > 40
    assert installed - pins((ROOT / "constraints.txt").read_text()) == set()
    machine.run("/opt/predis-ems/bin/python -c 'import bacpypes3, dsmr_parser, ocpp'")


def test_only_the_service_and_root_can_read_the_secrets(debian):
    copies = debian.run(f"grep -rls {PASSWORD} /etc/predis-ems /var/lib/private /run/private /opt/*/units")
    assert "/etc/predis-ems/secrets/mqtt" in copies and "/var/lib" not in copies
    as_nobody = "setpriv --reuid nobody --regid nogroup --clear-groups"
    for path in copies.splitlines():
        assert "Permission denied" in debian.attempt(f"{as_nobody} cat {path}").stderr
    assert "as root" in debian.attempt(f"{as_nobody} ems ctl {SITE_FILE} status").stderr
    assert PASSWORD not in debian.journal()


def test_the_manuals_commands_work_as_typed_and_nothing_is_refused(debian):
    assert re.search(r"fountain +off|fountain.*Held", debian.run(manual(f"ems ctl {SITE_FILE} status")))
    assert "fountain" in debian.run(f"ems history {SITE_FILE} --table decisions")
    assert [alarm for alarm in ctl(debian, "status")["alarms"] if alarm["id"].startswith("mqtt")] == []
    listen = (
        f"mosquitto_sub -h 127.0.0.1 -u ems -P {PASSWORD} -W 30 -C 1 -t 'homeassistant/switch/+/+/config'"
    )
    assert "fountain" in debian.run(listen)


def test_the_page_on_running_it_works_as_typed(debian):
    debian.write("/root/site.toml", f"{SITE}\n[web]\n")
    debian.run("rm /etc/predis-ems/secrets/mqtt")
    debian.run(f"echo {PASSWORD} | {manual('tee /etc/predis-ems/secrets/mqtt')}")
    for start in ("install -m 644 site.toml", f"ems check {SITE_FILE}", "systemctl restart"):
        debian.run(f"cd /root && {manual(start)}")
    assert "Started" in debian.attempt(f"timeout 5 {manual('journalctl -fu')} --lines 200").stdout
    wait_for(lambda: debian.attempt("test -s /var/lib/predis-ems/site/web.token").returncode == 0, "a token")
    assert debian.run(f"ems history {SITE_FILE} --table days").startswith(("day", "\ufeffday"))
    wait_for(lambda: debian.attempt(f"ems ctl {SITE_FILE} status").returncode == 0, "the broker's login")


def test_a_reload_applies_a_good_file_and_fails_on_a_refused_one(debian):
    daemon = debian.show("MainPID")
    debian.write(SITE_FILE, SITE.replace("0.2", "0.7"))
    debian.run("systemctl reload predis-ems")
    wait_for(
        lambda: '"import_price": 0.7' in debian.attempt(f"ems ctl {SITE_FILE} status --json").stdout, "0.7"
    )
    debian.write(SITE_FILE, TYPO)
    assert debian.attempt("systemctl reload predis-ems").returncode == 1
    assert "Did you mean 'tariff'" in debian.journal()
    assert (debian.show("ActiveState"), debian.show("MainPID")) == ("active", daemon)
    assert not outlet_is_on(debian)
    assert "fountain" in debian.run(f"ems history {SITE_FILE} --table decisions")
    assert ctl(debian, "mode safe")["ok"]
    wait_for(lambda: outlet_is_on(debian), "the safe state")
    debian.write(SITE_FILE, SITE)
    debian.run("systemctl reload predis-ems")
    wait_for(lambda: debian.attempt(f"ems ctl {SITE_FILE} mode auto").returncode == 0, "a reply")


def test_a_stop_releases_the_outlet_and_is_no_failure(debian):
    debian.run("systemctl stop predis-ems")
    assert outlet_is_on(debian)
    assert (debian.show("ActiveState"), debian.show("Result")) == ("inactive", "success")
    assert debian.attempt(f"grep -rls {PASSWORD} /run/private /run/predis-ems /run/credentials").stdout == ""


def test_after_a_kill_it_releases_the_outlet_and_then_takes_up_its_orders(debian):
    debian.run("systemctl kill --signal KILL predis-ems")
    wait_for(lambda: outlet_is_on(debian), "the release")
    assert debian.show("ActiveState") != "active"
    wait_for(lambda: not outlet_is_on(debian), "the hold to come back")


def test_a_crash_releases_the_outlet_even_when_the_site_file_has_a_typo(debian):
    debian.write(SITE_FILE, TYPO)
    debian.run("systemctl kill --signal KILL predis-ems")
    wait_for(lambda: outlet_is_on(debian), "the release")
    wait_for(lambda: debian.show("ExecMainStatus") == "2", "a start that fails")
    assert outlet_is_on(debian)


def test_a_crash_releases_the_outlet_that_ran_even_if_the_file_no_longer_has_it(debian):
    debian.write(SITE_FILE, SITE[: SITE.index("[[link]]")])
    debian.run("systemctl kill --signal KILL predis-ems")
    wait_for(lambda: outlet_is_on(debian), "the release")


def test_the_watchdog_spares_a_working_daemon_and_ends_a_frozen_one(debian):
    override = "/etc/systemd/system/predis-ems.service.d/quick.conf"
    debian.write(override, "[Service]\nWatchdogSec=20\nTimeoutAbortSec=5\n")
    try:
        debian.run("systemctl daemon-reload && systemctl restart predis-ems")
        daemon = debian.show("MainPID")
        time.sleep(30)
        assert debian.show("MainPID") == daemon and not outlet_is_on(debian)
        debian.run(f"kill -STOP {daemon}")
        wait_for(lambda: outlet_is_on(debian), "the release")
        assert "Watchdog timeout" in debian.journal()
    finally:
        debian.run(f"rm {override} && systemctl daemon-reload && systemctl restart predis-ems")


def test_it_starts_after_the_clock_is_set_and_the_serial_modules_are_loaded(debian):
    modules = {"modprobe@usbserial.service", "modprobe@cdc_acm.service"}
    assert modules | {"time-sync.target"} <= set(debian.show("After").split())
    assert modules <= set(debian.show("Wants").split())


def test_a_second_site_runs_beside_the_first(debian):
    debian.write("/etc/predis-ems/annex.toml", SITE[: SITE.index("[mqtt]")].replace("my-school", "annex"))
    debian.run("systemctl start predis-ems@annex && systemctl reload predis-ems@annex")
    debian.run("systemctl stop predis-ems@annex")
    assert debian.show("Result", "predis-ems@annex") == "success"
    assert len(debian.run("ems history /etc/predis-ems/annex.toml").splitlines()) > 1
    assert not outlet_is_on(debian)


def test_an_upgrade_that_refuses_the_site_or_cannot_start_leaves_the_old_version_running(debian):
    install, before = f"PIP_NO_COMPILE=1 {CLONE}/systemd/install", debian.run("readlink /opt/predis-ems")
    daemon = debian.show("MainPID")
    debian.write(SITE_FILE, TYPO)
    assert "The service was not touched" in debian.attempt(install).stderr
    assert debian.show("MainPID") == daemon
    debian.write(SITE_FILE, SITE)
    supervisor = debian.path(f"{CLONE}/ems/service/supervisor.py")
    sound = supervisor.read_text()
    supervisor.write_text("raise RuntimeError('a faulty release')")
    try:
        assert "the previous one is back" in debian.attempt(install).stderr
    finally:
        supervisor.write_text(sound)
    assert debian.run("ls -d /opt/predis-ems.versions/*") == debian.run("readlink /opt/predis-ems") == before
    wait_for(lambda: not outlet_is_on(debian), "the hold to come back")


def test_an_upgrade_of_an_installation_by_hand_keeps_the_site_its_orders_and_its_history(debian):
    history = debian.run(f"ems history {SITE_FILE} --table commands")
    # The environment itself in /opt/predis-ems, and a credential from a drop-in.
    debian.run('old=$(readlink /opt/predis-ems); rm /opt/predis-ems; cp -al "$old" /opt/predis-ems')
    debian.run("mv /etc/predis-ems/secrets/plugs /etc/predis-ems/site.plugs-password")
    drop_in = "[Service]\nLoadCredential=plugs:/etc/predis-ems/site.plugs-password\n"
    debian.write("/etc/systemd/system/predis-ems.service.d/override.conf", drop_in)
    project = debian.path(f"{CLONE}/pyproject.toml")
    project.write_text(re.sub(r'(?m)^version = ".*"', 'version = "99.0"', project.read_text()))
    debian.run(f"cd {CLONE} && {manual('systemd/install')}")
    assert debian.run("ems --version") == "predis-ems 99.0"
    assert debian.path(SITE_FILE).read_text() == SITE
    assert debian.run(f"ems history {SITE_FILE} --table commands") == history
    wait_for(lambda: not outlet_is_on(debian), "the hold to come back")
    debian.run("systemctl kill --signal KILL predis-ems")
    wait_for(lambda: outlet_is_on(debian), "the release")
    assert len(debian.run("ls /opt/predis-ems.versions").split()) == 2


def test_a_shutdown_releases_the_outlet_before_the_broker_stops(debian):
    debian.attempt("systemctl poweroff")
    wait_for(lambda: not debian.is_up(), "the shutdown")
    assert outlet_is_on(debian)
