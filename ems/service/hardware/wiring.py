"""From the site file to drivers and devices. It validates everything, and opens nothing."""

import json
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from importlib.metadata import entry_points

from ems.clock import Clock
from ems.devices import (
    BatterySensor,
    Driver,
    DriverContext,
    PowerControl,
    PowerMeter,
    Releasable,
    Switch,
    Thermometer,
)
from ems.errors import InputError, suggest
from ems.site import Site
from ems.site.schema import Role, Wired
from ems.site.wiring import Device, Link

SIMULATED = "simulated"
ABILITIES: dict[type, str] = {
    PowerMeter: "measure power",
    BatterySensor: "report a battery's charge",
    Thermometer: "measure a temperature",
    Switch: "switch",
    PowerControl: "take a set-point",
}


@dataclass(frozen=True, eq=False)
class Endpoint:
    """A driver's device, in one role for one owner."""

    owner: str
    role: Role
    link: str
    device: object

    @property
    def label(self) -> str:
        return f"{self.owner}.{self.role}"


class Wiring:
    """A site with no `[[link]]` is wired to the simulated building."""

    def __init__(self, site: Site, clock: Clock, read_only: bool) -> None:
        links = site.link or (Link(name=SIMULATED, driver=SIMULATED),)
        self.simulated = all(link.driver == SIMULATED for link in links)
        self.drivers = {
            link.name: _make_driver(link, DriverContext(link.name, clock, site.folder, read_only, site))
            for link in links
        }
        wired = list(site.devices() if site.link else _simulated_devices(site))
        zones = {zone.name for zone in site.zone}
        self.endpoints = {(w.owner, w.role): self._connect(w, w.owner in zones) for w in wired}
        self._check_one_owner_each(wired, zones)
        self._check_controls(site)

    def find(self, owner: str, ability: type, *roles: Role) -> Endpoint | None:
        """The owner's device in the first of those roles that has the ability."""
        found = (self.endpoints.get((owner, role)) for role in roles)
        return next((e for e in found if e and isinstance(e.device, ability)), None)

    def _connect(self, wired: Wired, is_zone: bool) -> Endpoint:
        owner, role, address = wired
        try:
            device = self.drivers[address.link].device(address.settings)
        except InputError as error:
            raise InputError(f"{owner}.{role}: {error}") from None
        sensor = Thermometer if is_zone else BatterySensor
        needed = {"meter": PowerMeter, "sensor": sensor, "outlet": Switch, "control": PowerControl}[role]
        if not isinstance(device, needed):
            able = " and ".join(text for ability, text in ABILITIES.items() if isinstance(device, ability))
            raise InputError(
                f"{owner}.{role}: this device on '{address.link}' cannot {ABILITIES[needed]}"
                f"{f', only {able}' if able else ''}. Check its link and its keys."
            )
        return Endpoint(owner, role, address.link, device)

    def _check_one_owner_each(self, wired: list[Wired], zones: set[str]) -> None:
        """Only wattmeters and thermometers may be shared."""
        users: dict[object, Endpoint] = {}
        for owner, role, address in wired:
            if role == "meter" or (role == "sensor" and owner in zones):
                continue
            endpoint = self.endpoints[owner, role]
            spelt = json.dumps(address.settings, sort_keys=True, default=str).casefold()
            # A driver knows best whether two spellings are one device, and says so through equality.
            itself = endpoint.device if isinstance(endpoint.device, Hashable) else id(endpoint.device)
            for key in (itself, (address.link, spelt)):
                first = users.setdefault(key, endpoint)
                if first.owner != owner:
                    raise InputError(
                        f"{endpoint.label} and {first.label} are the same device. Give each its own address."
                    )

    def _check_controls(self, site: Site) -> None:
        for battery in site.battery:
            if battery.control and not self.find(battery.name, BatterySensor, "sensor", "control"):
                raise InputError(f"{battery.name}.control does not report the charge. Add a `sensor`.")
        for zone in site.zone:
            control = self.endpoints.get((zone.name, "control"))
            if not control or zone.safe_state != "release" or isinstance(control.device, Releasable):
                continue
            if not getattr(control.device, "revert_s", 0):
                raise InputError(
                    f"{zone.name}.control cannot be handed back to its thermostat. Give it a `release` or a "
                    '`revert_s`, or set the zone\'s safe_state to "on", "off" or "keep".'
                )


def _make_driver(link: Link, context: DriverContext) -> Driver:
    installed = entry_points(group="ems.drivers")
    if link.driver not in installed.names:
        hint = suggest(link.driver, installed.names)
        raise InputError(f"link[{link.name}].driver: '{link.driver}' is not installed. {hint}")
    try:
        driver = installed[link.driver].load()
    except ImportError as error:
        raise InputError(
            f"link[{link.name}].driver: '{link.driver}' cannot be loaded ({error}). Install it again."
        ) from None
    return driver(link.settings, context)


def _simulated_devices(site: Site) -> Iterator[Wired]:
    roles: dict[str, tuple[Role, ...]] = {"grid": ("meter",)}
    roles |= {pv.name: ("meter", "control") if pv.curtailable else ("meter",) for pv in site.pv}
    roles |= {load.name: ("meter", "outlet") if load.sheddable else ("meter",) for load in site.load}
    roles |= {a.name: ("meter", "sensor", "control") for a in (*site.battery, *site.zone)}
    roles |= {load.name: ("meter", "control") for load in site.shiftable}
    roles |= {name: ("meter", "sensor", "outlet") for fleet in site.fleet for name in fleet.laptop_names}
    for owner, its_roles in roles.items():
        address = Device.model_validate({"link": SIMULATED, "name": owner})
        yield from (Wired(owner, role, address) for role in its_roles)
