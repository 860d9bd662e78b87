"""A design as a site file."""

import json
import os
import re
from collections.abc import Mapping
from copy import deepcopy
from datetime import date, time
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from ems.site.wiring import DriverTable
from ems.sizing.case import Case
from ems.sizing.equipment import ELECTRICITY, Storage
from ems.sizing.from_site import SHARED_KEYS, rated_kw
from ems.sizing.source import Raw, Source

_NOT_PATHS = ("name", "driver", "link", "topic")


def beyond_site(source: Source) -> list[str]:
    """What the study adds that a site file cannot hold."""
    study, arrays = source.study, [pv.name for pv in source.site.pv] if source.site else []
    names = [one.name for one in study.technology if one.name not in arrays]
    names += [demand.name for demand in study.demand] + [zone.name for zone in study.zone]
    names += [one.name for one in study.storage if one.carrier != ELECTRICITY]
    keys = study.grid.model_fields_set & {"import_price", "export_price"} if study.grid else set()
    return names + [f"grid.{key}" for key in sorted(keys)]


def _battery(one: Storage, kwh: float, given: Raw) -> Raw:
    watts = {"capacity_wh": 1.0, "charge_w": one.charge_c, "discharge_w": one.discharge_c}
    return given | {key: round(1000 * kwh * share, 1) for key, share in watts.items()}


def _drop_members(raw: Raw, sized: set[str]) -> None:
    """Takes what was sized at nothing out of inverters and circuits, and then those that are left empty."""
    gone = sized - {table["name"] for table in (*raw["pv"], *raw["battery"])}
    while gone:
        branches = [*raw.get("inverter", ()), *raw.get("circuit", ())]
        for branch in branches:
            branch["members"] = [name for name in branch["members"] if name not in gone]
        gone = {branch["name"] for branch in branches if not branch["members"]}
        for key in ("inverter", "circuit"):
            raw[key] = [branch for branch in raw.get(key, ()) if branch["members"]]


def site_with(source: Source, case: Case, sizes: Mapping[str, float]) -> Raw:
    """The site's tables with those sizes. What is sized at nothing is left out."""
    assert source.site is not None and case.study.grid is not None
    raw, grid = deepcopy(source.site_raw), case.study.grid
    chosen = {one.name: one for one in source.study.technology}
    for pv, table in zip(source.site.pv, raw.get("pv", ()), strict=True):
        if one := chosen.get(pv.name):
            kw = sizes.get(pv.name, one.min) * one.kw_per_unit
            if pv.series:
                table["series"]["scale"] = float(f"{pv.series.scale * kw / rated_kw(pv, one):.6g}")
            else:
                table["peak_w"] = round(1000 * kw, 1)
    batteries = {table["name"]: table for table in raw.get("battery", ())}
    stated = {
        s.name: s.model_dump(include={"name", *SHARED_KEYS}, exclude_unset=True) for s in source.study.storage
    }
    for store in case.study.storage:
        if store.name in stated:
            given = batteries.get(store.name, {}) | stated[store.name]
            batteries[store.name] = _battery(store, sizes.get(store.name, store.min), given)
    raw["pv"] = [
        pv for pv in raw.get("pv", ()) if pv.get("peak_w", 1) and pv.get("series", {}).get("scale", 1)
    ]
    raw["battery"] = [battery for battery in batteries.values() if battery["capacity_wh"]]
    _drop_members(raw, {asset.name for asset in (*source.site.pv, *source.site.battery)})
    import_kw = [kw for kw in (grid.import_limit_kw, sizes.get("subscription")) if kw is not None]
    limits_kw = {"import_limit_w": min(import_kw, default=None), "export_limit_w": grid.export_limit_kw}
    for key, limit_kw in limits_kw.items():
        if limit_kw is not None:
            raw.setdefault("grid", {})[key] = round(1000 * limit_kw, 1)
    if grid.demand_charge_per_kw:
        raw.setdefault("tariff", {})["demand_charge_per_kw"] = grid.demand_charge_per_kw
    return {key: value for key, value in raw.items() if value != []}


def _moved(given: Any, read: Any, old: Path, new: Path, by_driver: bool = False) -> Any:
    """`given` with its relative paths starting from `new`. `read` is its validated form."""
    if isinstance(given, list):
        parts = read if isinstance(read, tuple) and len(read) == len(given) else [None] * len(given)
        return [_moved(item, part, old, new, by_driver) for item, part in zip(given, parts, strict=True)]
    if isinstance(given, dict):
        by_driver |= isinstance(read, DriverTable)
        fields = dict(read) if isinstance(read, BaseModel) else {}
        return {
            key: _moved(item, fields.get(key), old, new, by_driver and key not in _NOT_PATHS)
            for key, item in given.items()
        }
    if not isinstance(given, str) or Path(given).is_absolute() or given.startswith("~"):
        return given
    # Only a driver knows its own keys, so there a path is whatever names something that exists.
    is_path = isinstance(read, Path) or (by_driver and bool(given) and os.path.exists(old / given))  # noqa: PTH110
    if not is_path:
        return given
    whole = os.path.normpath(old.resolve() / given)
    related = Path(whole).parts[:2] == new.resolve().parts[:2]
    return os.path.relpath(whole, new.resolve()) if related else whole


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        if value and isinstance(value[0], dict):
            return "[\n" + "".join(f"    {_value(item)},\n" for item in value) + "]"
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, date | time):
        return value.isoformat()
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def site_text(raw: Raw, site: BaseModel, old: Path, new: Path) -> str:
    """`site` is `raw` as validated in the folder `old`. The text is for a file in the folder `new`."""
    top, tables = ["# Sized by `ems size`."], []
    for key, value in _moved(raw, site, old, new).items():
        if not isinstance(value, dict | list):
            top.append(f"{_key(key)} = {_value(value)}")
        for table in value if isinstance(value, list) else [value] * isinstance(value, dict):
            tables += ["", f"[[{key}]]" if isinstance(value, list) else f"[{key}]"]
            tables += [f"{_key(name)} = {_value(item)}" for name, item in table.items()]
    return "\n".join([*top, *tables, ""])
