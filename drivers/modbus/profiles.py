"""From a device's `profile` to its register map."""

from pathlib import Path

from drivers.modbus.registers import RegisterMap
from ems.errors import InputError, suggest
from ems.site.validate import read_toml, validate

MAPS, HYBRIDS = Path(__file__).with_name("maps"), Path(__file__).with_name("hybrids")
SUNSPEC = ("sunspec-meter", "sunspec-inverter", "sunspec-storage", "sunspec-battery")
# A hybrid's file has a map for each part, and keys that they share.
PARTS = {"grid": "grid", "meter": "grid", "pv": "pv", "battery": "battery"}


def read_map(profile: str, folder: Path, link: str) -> RegisterMap:
    maker, _, part = profile.rpartition("-")
    plain, hybrids = ({path.stem: path for path in place.glob("*.toml")} for place in (MAPS, HYBRIDS))
    if profile in SUNSPEC:
        return RegisterMap.model_validate({"sunspec": part})
    if maker in hybrids and part in PARTS:
        path, tables = hybrids[maker], read_toml(hybrids[maker])
        keys = {key: value for key, value in tables.items() if key not in PARTS} | tables[PARTS[part]]
        if "mode" in keys and "power" in tables["grid"]:
            keys["grid_power"] = tables["grid"]["power"]
        return validate(RegisterMap, keys, str(path), path.parent)
    if profile not in plain and not profile.lower().endswith(".toml"):
        known = [*plain, *SUNSPEC, *(f"{name}-{part}" for name in hybrids for part in PARTS.values())]
        raise InputError(
            f"link '{link}': the profile {profile!r} is not known. "
            f"{suggest(profile, set(known))} The name of your own map ends in .toml."
        )
    path = plain.get(profile) or folder / profile
    return validate(RegisterMap, read_toml(path), str(path), path.parent)
