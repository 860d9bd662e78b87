"""The part of `ems check --probe` that reads the devices."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from ems.cli.common import print_table

if TYPE_CHECKING:
    from ems.site import Site

WORDS = {
    "power_w": lambda watts: f"{watts:.1f} W",
    "temperature_c": lambda celsius: f"{celsius:.1f} °C",
    "heating_c": lambda celsius: f"heats to {celsius:.1f} °C",
    "cooling_c": lambda celsius: f"cools to {celsius:.1f} °C",
    "soc": lambda soc: f"{100 * soc:.0f} %",
    "on_mains": lambda on: "on mains" if on else "on battery",
    "plugged": lambda plugged: "a car" if plugged else "no car",
    "on": lambda on: "on" if on else "off",
}


def probe(site: "Site", as_json: bool) -> list[dict[str, Any]]:
    """Each device's `Finding`, printed unless `as_json`."""
    from ems.service.hardware.probe import probe_and_judge
    from ems.service.hardware.visit import visit

    found = visit(site, lambda plant, clock: probe_and_judge(site, plant, clock), read_only=True)
    if not as_json:
        rows = []
        causes: dict[str, int] = {}
        for device in found:
            reading = ", ".join(WORDS[name](value) for name, value in device.reading.items())
            if device.problem:
                state = f"{reading}: cannot be right" if device.implausible else "silent"
                reading = f"{state} ({causes.setdefault(device.problem, len(causes) + 1)})"
            rows.append((device.owner, device.role, device.link, reading or "cannot be read; its link is up"))
        title = "Devices" if site.link else "Devices (simulated, as the site has no [[link]])"
        print_table(title, ("Owner", "Role", "Link", "Reading"), rows, left=4)
        for problem, number in causes.items():
            print(f"({number}) {problem}")
        for advice in dict.fromkeys(device.advice for device in found if device.advice):
            owners = dict.fromkeys(device.owner for device in found if device.advice == advice)
            print(f"Note on {', '.join(owners)}: {advice}")
        wrong = sum(device.implausible for device in found)
        print(f"{sum(not device.problem for device in found) + wrong} of {len(found)} devices answer.")
        if wrong:
            print(f"Warning: {wrong} of them cannot be right, and control would ignore them.")
    return [asdict(device) for device in found]
