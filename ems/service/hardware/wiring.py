"""From the site file to drivers and devices. It validates everything, and opens nothing."""

import json
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from importlib.metadata import entry_points

from ems.clock import Clock
from ems.devices import (
    BatterySensor,
    CurrentControl,
    Driver,
    DriverContext,
    PowerControl,
    PowerMeter,
    Releasable,
    Relinquishing,
    Switch,
    SwitchSensor,
    Thermometer,
    Thermostat,
)
from ems.errors import InputError, suggest
from ems.site import Site
from ems.site.dimming import DIMMING
from ems.site.wiring import SG_READY_ROLES, Device, LinkTable, Role, Wired

SIMULATED = "simulated"
ABILITIES: dict[type, str] = {
    PowerMeter: "measure power",
    BatterySensor: "report a battery's charge",
    Thermometer: "measure a temperature",
    Switch: "switch",
    SwitchSensor: "tell whether it is on",
    PowerControl: "take a set-point",
    CurrentControl: "limit a charging current",
    Thermostat: "take a temperature set-point",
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
        links = site.link or (LinkTable(name=SIMULATED, driver=SIMULATED),)
        self.simulated = all(link.driver == SIMULATED for link in links)
        self.state_dir = None if self.simulated else site.state_dir
        self.drivers = {
            link.name: make_driver(
                link, DriverContext(link.name, clock, site.folder, read_only, site, site.state_dir)
            )
            for link in links
        }
        wired = list(site.devices() if site.link else _simulated_devices(site))
        self._protocols: dict[str, Mapping[Role, type]] = {DIMMING: {"sensor": SwitchSensor}}
        for asset in site.assets:
            traits = asset.traits
            self._protocols |= dict.fromkeys(traits.members or [asset.name], traits.roles)
        self.endpoints = {(w.owner, w.role): self._connect(w) for w in wired}
        self._with_default_state = {a.name for a in site.assets if "safe_state" not in a.model_fields_set}
        self._check_one_owner_each(wired)
        self._check_controls(site)

    def find(self, owner: str, ability: type, *roles: Role) -> Endpoint | None:
        """The owner's device in the first of those roles that has the ability."""
        found = (self.endpoints.get((owner, role)) for role in roles)
        return next((e for e in found if e and isinstance(e.device, ability)), None)

    def safe_state(self, endpoint: Endpoint, declared: str) -> str:
        """A command that is left standing would lock another master out, so the site must ask for that."""
        is_shared = isinstance(endpoint.device, Relinquishing)
        return "release" if is_shared and endpoint.owner in self._with_default_state else declared

    def _protocol(self, owner: str, role: Role) -> type:
        """What a device in that role must offer."""
        return PowerMeter if role == "meter" else self._protocols[owner][role]

    def _connect(self, wired: Wired) -> Endpoint:
        owner, role, address = wired
        try:
            device = self.drivers[address.link].device(address.settings)
        except InputError as error:
            raise InputError(f"{owner}.{role}: {error}") from None
        needed = self._protocol(owner, role)
        if not isinstance(device, needed):
            able = " and ".join(text for ability, text in ABILITIES.items() if isinstance(device, ability))
            raise InputError(
                f"{owner}.{role}: this device on '{address.link}' cannot {ABILITIES[needed]}"
                f"{f', only {able}' if able else ''}. Check its link and its keys."
            )
        return Endpoint(owner, role, address.link, device)

    def _check_one_owner_each(self, wired: list[Wired]) -> None:
        """Only wattmeters and thermometers may be shared."""
        users: dict[object, Endpoint] = {}
        for owner, role, address in wired:
            if self._protocol(owner, role) in (PowerMeter, Thermometer):
                continue
            endpoint = self.endpoints[owner, role]
            spelt = json.dumps(address.settings, sort_keys=True, default=str).casefold()
            # A driver knows best whether two spellings are one device, and says so through equality.
            itself = endpoint.device if isinstance(endpoint.device, Hashable) else id(endpoint.device)
            for key in (itself, (address.link, spelt)):
                first = users.setdefault(key, endpoint)
                if first.owner != owner or (first is not endpoint and role in SG_READY_ROLES):
                    raise InputError(
                        f"{endpoint.label} and {first.label} are the same device. Give each its own address."
                    )

    def _check_controls(self, site: Site) -> None:
        for asset in site.assets:
            name, traits = asset.name, asset.traits
            thermostat = self.endpoints.get((name, "thermostat"))
            if (
                thermostat
                and traits.safe_state == "release"
                and not isinstance(thermostat.device, Releasable)
            ):
                raise InputError(f'{name}.thermostat cannot restore its set-point. Set safe_state to "keep".')
            if thermostat and not self.find(name, Thermometer, "sensor", "thermostat"):
                raise InputError(f"{name}.thermostat does not report the temperature. Add a `sensor`.")
            control = self.endpoints.get((name, "control"))
            if control is None:
                continue
            if traits.storage and not self.find(name, BatterySensor, "sensor", "control"):
                raise InputError(f"{name}.control does not report the charge. Add a `sensor`.")
            needs_release = traits.safe_state == "release" and traits.unmanaged_setpoint_w is None
            releases = isinstance(control.device, Releasable) or bool(getattr(control.device, "revert_s", 0))
            if needs_release and not releases:
                raise InputError(
                    f"{name}.control cannot be handed back to its thermostat. Give it a `release` or a "
                    f'`revert_s`, or set the {asset.kind}\'s safe_state to "on", "off" or "keep".'
                )


def make_driver(link: LinkTable, context: DriverContext) -> Driver:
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
    for asset in sorted(site.assets, key=lambda asset: bool(asset.traits.members)):
        traits = asset.traits
        roles |= dict.fromkeys(traits.members or [asset.name], traits.simulated_roles)
    for owner, its_roles in roles.items():
        address = Device.model_validate({"link": SIMULATED, "name": owner})
        yield from (Wired(owner, role, address) for role in its_roles)
