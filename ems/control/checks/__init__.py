"""The checks: no reading is used before it has passed them, and no command is taken for obeyed.

A doubted reading is taken out of the snapshot, so all else treats it as missing.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from zlib import crc32

from ems.alarms import Alarms
from ems.control.checks.agreement import Agreement
from ems.control.checks.breaches import BreachAlarm
from ems.control.checks.charge import ChargeCheck
from ems.control.checks.doubt import Doubt, Flicker, device_label
from ems.control.checks.meter import AssetMeter, Meter, least_drawn_w, out_of_range
from ems.control.checks.obedience import Obedience
from ems.control.checks.thermometer import ThermometerCheck
from ems.control.context import ControlContext
from ems.control.dispatch import Dispatcher
from ems.control.plant import Snapshot
from ems.models.pv import is_dark
from ems.site import Site
from ems.site.wiring import Role

LEAP_K, LEAP_SOC = 15.0, 0.25


def sharing_meters(site: Site) -> set[str]:
    """The owners of meters that serve more than one. Their readings do not add up."""
    addresses = {w.owner: w[2].model_dump_json() for w in site.devices() if w.role == "meter"}
    users = Counter(addresses.values())
    return {owner for owner, address in addresses.items() if users[address] > 1}


def _wiring_checksums(site: Site) -> dict[str, int]:
    checksums: dict[str, int] = {}
    for wired in site.devices():
        checksums[wired.owner] = crc32(wired.device.model_dump_json().encode(), checksums.get(wired.owner, 0))
    return checksums


class Checks:
    def __init__(self, site: Site, dispatcher: Dispatcher, alarms: Alarms, switching: bool) -> None:
        """In a dry run nothing is switched, so nothing is judged by its commands."""
        self._place, self._switching, self._shared = site.site, switching, sharing_meters(site)
        self._wiring = _wiring_checksums(site)
        assets = {asset.name: asset for asset in site.assets}

        def label(name: str, *roles: Role) -> str:
            return device_label(site, assets[name], *roles)

        controllers = dispatcher.controllers
        self._meters = [AssetMeter(c, Doubt(label(c.name, "meter", "control"), alarms)) for c in controllers]
        # The grid connection comes last, as in the tree.
        self._agreements = [
            Agreement(
                Meter(feeder.name, Doubt(f"{feeder.name}.meter", alarms)),
                [meter for meter in self._meters if meter.owner in feeder.shares],
                feeder.rated.import_w,
            )
            for feeder in dispatcher.feeders
            if feeder.phase is None and (feeder.has_meter or feeder is dispatcher.grid)
        ]
        self._guards, self._grid = dispatcher.guards, dispatcher.grid
        self._obediences = {
            meter.owner: Obedience(
                meter,
                label(meter.owner, "control", "outlet"),
                next(agreement for agreement in self._agreements if meter in agreement.meters),
                alarms,
            )
            for meter in self._meters
            if switching and _is_commanded(site, meter, {w.role for w in assets[meter.owner].devices()})
        }
        self._thermometers: dict[AssetMeter, ThermometerCheck] = {}
        self._charges: dict[AssetMeter, ChargeCheck] = {}
        for meter in self._meters:
            traits, doubt = meter.controller.traits, Doubt(label(meter.owner, "sensor", "control"), alarms)
            if traits.has_temperature:
                self._thermometers[meter] = ThermometerCheck(
                    doubt, not traits.comfort or traits.comfort.is_room
                )
            elif traits.storage and not traits.members:
                self._charges[meter] = ChargeCheck(doubt, traits.storage.capacity_wh)
        self._flickers = [
            *(
                (m.owner, "temperature_c", Flicker(its.doubt, LEAP_K))
                for m, its in self._thermometers.items()
            ),
            *((m.owner, "soc", Flicker(its.doubt, LEAP_SOC)) for m, its in self._charges.items()),
        ]
        self._breaches = [BreachAlarm(fast.feeder, alarms) for fast in dispatcher.guards]

    @property
    def grid_doubted(self) -> bool:
        return self._agreements[-1].total.doubt.cause is not None

    @property
    def doubted_meters(self) -> set[str]:
        """With those that may soon be."""
        disputed = {meter.owner for each in self._agreements for meter in each.witnesses.disputed}
        return disputed | {meter.owner for meter in self._meters if meter.doubt.cause}

    @property
    def any_meter_doubted(self) -> bool:
        return any(meter.withheld for meter in self._meters) or any(a.unsettled for a in self._agreements)

    @property
    def look_again_s(self) -> float:
        return min(
            [each.look_again_s for each in self._agreements] + [b.look_again_s for b in self._breaches]
        )

    def screen_meters(self, snapshot: Snapshot, context: ControlContext, controlling: bool) -> Snapshot:
        """At every look."""
        now_s, aged = snapshot.time_s, snapshot.aged
        for meter in self._meters:
            controller, name = meter.controller, meter.owner
            reading_w = None if name in self._shared else controller.reading_w(snapshot)
            meter.note(reading_w, name in aged, now_s)
            traits, dark = controller.traits, False
            if traits.produces:
                # Most nights its meter reads zero, and the sun's position need not be worked out.
                matters = reading_w != 0 or meter.doubt.cause or name in aged
                dark = bool(matters) and not controller.forecast_w(context) and self._is_dark(now_s)
                meter.least_w = least_drawn_w(traits, dark)
            if reading_w:
                shown_w, (lowest_w, highest_w) = controller.shown_w(reading_w), meter.possible_w
                if (dark or not lowest_w <= shown_w <= highest_w) and (
                    problem := out_of_range(traits, shown_w, dark)
                ):
                    meter.drop(now_s, problem)
        for agreement in self._agreements:
            name = agreement.total.owner
            agreement.total.note(
                snapshot.grid_w if name == "grid" else snapshot.circuits_w.get(name), name in aged, now_s
            )
            was_doubted = agreement.total.doubt.cause
            agreement.update(context)
            if agreement.total.doubt.cause and not was_doubted:
                for fast in self._guards:
                    if fast.feeder.node.name == name:
                        fast.forget_recent(now_s)
        for meter in self._meters if self._grid.meter_lost else ():
            meter.check_alone(context)
        for meter in self._meters:
            if meter.doubt.cause and None in (meter.value_w, self._agreements[-1].total.value_w):
                meter.review_alone(now_s)
        for name, quantity, flicker in self._flickers:
            flicker.note(getattr(snapshot.assets[name], quantity), now_s)
        for name, obedience in self._obediences.items():
            obedience.update(snapshot.assets[name], context)
        snapshot = self._without_doubted(snapshot)
        for breach in self._breaches:
            breach.update(snapshot, breach.feeder.limits if controlling else breach.feeder.rated)
        return snapshot

    def _is_dark(self, now_s: float) -> bool:
        latitude, longitude = self._place.latitude, self._place.longitude
        return latitude is not None and longitude is not None and is_dark(now_s, latitude, longitude)

    def _without_doubted(self, snapshot: Snapshot) -> Snapshot:
        owners = [meter.owner for meter in self._meters if meter.dropped or meter.doubt.cause]
        nodes = [agreement.total.owner for agreement in self._agreements if agreement.total.withheld]
        if not (owners or nodes):
            return snapshot
        assets, fleets = dict(snapshot.assets), dict(snapshot.fleets)
        for name in owners:
            if name in assets:
                assets[name] = replace(assets[name], power_w=None)
            if name in fleets:
                fleets[name] = replace(fleets[name], outlet_w=fleets[name].outlet_w * float("nan"))
        return replace(
            snapshot,
            grid_w=None if "grid" in nodes else snapshot.grid_w,
            assets=assets,
            fleets=fleets,
            awaited=snapshot.awaited.difference(nodes),
            circuits_w={name: None if name in nodes else w for name, w in snapshot.circuits_w.items()},
        )

    def screen_sensors(self, snapshot: Snapshot, last: ControlContext | None) -> Snapshot:
        """At each cycle, once the controllers have their `mean_w`. `last` is the cycle before."""
        now_s, refused = snapshot.time_s, {}
        seconds = max(now_s - last.now_s, 0.0) if last else 0.0
        for meter, thermometer in self._thermometers.items():
            readings, power_w = snapshot.assets[meter.owner], self._mean_range_w(meter)
            heat = meter.controller.heat_balance(last, power_w) if last else None
            if not thermometer.believes(readings.temperature_c, heat, now_s, seconds):
                refused[meter.owner] = replace(readings, temperature_c=None)
        for meter, charge in self._charges.items():
            readings, rating_w = snapshot.assets[meter.owner], meter.controller.traits.rating_w
            if not charge.believes(
                readings.soc, self._mean_range_w(meter) or (-rating_w, rating_w), now_s, seconds
            ):
                refused[meter.owner] = replace(readings, soc=None)
        return replace(snapshot, assets={**snapshot.assets, **refused}) if refused else snapshot

    def _mean_range_w(self, meter: AssetMeter) -> tuple[float, float] | None:
        """What it drew since the last cycle. Either its meter or its obedience may be at fault."""
        controller, metered = meter.controller, meter.reading_w is not None and not meter.withheld
        commanded = self._switching and controller.commanded_w is not None
        if controller.mean_w is None or not (metered or commanded):
            return None
        other_w = controller.counted_w if commanded else controller.mean_w
        return min(controller.mean_w, other_w), max(controller.mean_w, other_w)

    def commanded(self, now_s: float) -> None:
        """Commands have gone out after the look at that time."""
        for agreement in self._agreements if self._switching else ():
            if agreement.look and agreement.look.time_s == now_s:
                agreement.steps.commanded(agreement.look)
        for obedience in self._obediences.values():
            obedience.commanded()

    def memory(self) -> dict[str, float]:
        return {
            meter.owner: check.lenience for meter, check in self._thermometers.items() if check.lenience > 1
        }

    def restore(self, memory: dict[str, float]) -> None:
        for meter, check in self._thermometers.items():
            check.lenience = float(memory.get(meter.owner, 1.0))

    def _instruments(self) -> dict[str, Meter | ThermometerCheck | ChargeCheck]:
        """By keys that change with their owner's devices, so that mending the site file ends a doubt."""

        def key(quantity: str, meter: Meter) -> str:
            return f"{quantity}:{meter.owner}:{self._wiring.get(meter.owner, 0):x}"

        meters = (*self._meters, *(agreement.total for agreement in self._agreements))
        return (
            {key("power", meter): meter for meter in meters}
            | {key("temperature", meter): check for meter, check in self._thermometers.items()}
            | {key("soc", meter): check for meter, check in self._charges.items()}
        )

    def doubts(self) -> dict[str, dict[str, Any]]:
        """A restart mends no instrument, so each doubt outlives it, with what its review needs."""
        instruments = self._instruments().items()
        return {key: its.doubt.memory() | its.memory() for key, its in instruments if its.doubt.cause}

    def restore_doubts(self, doubts: Mapping[str, Mapping[str, Any]]) -> None:
        for key, instrument in self._instruments().items():
            if instrument.doubt.cause != doubts.get(key, {}).get("cause"):
                instrument.doubt.clear()  # a reload restores the history's memory, and then a newer one
            if key in doubts:
                instrument.restore(doubts[key])
                instrument.doubt.restore(doubts[key])


def _is_commanded(site: Site, meter: AssetMeter, wired: set[str]) -> bool:
    """An asset with members checks each of them by itself."""
    traits = meter.controller.traits
    return not traits.members and not {"control", "outlet"}.isdisjoint(
        wired if site.link else traits.simulated_roles
    )
