"""A study's file and its site's, which a sweep can change before they are read as a case."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ems.errors import InputError, suggest
from ems.feeds.files.reader import naming
from ems.site import Site
from ems.site.validate import read_toml, validate
from ems.sizing.case import Case, read_case
from ems.sizing.from_site import merge, rules_left_out, with_place
from ems.sizing.steps import steps_of
from ems.sizing.study import Study

Raw = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Source:
    path: Path
    raw: Raw
    site_raw: Raw

    @classmethod
    def open(cls, path: Path) -> "Source":
        raw = read_toml(path)
        if isinstance(raw.get("site"), dict):
            raise InputError(f"{path}: this is a site file. Write a study that names it: see docs/sizing.md.")
        source = cls(path, raw, {})
        site_path = source.study.study.site
        return replace(source, site_raw=read_toml(site_path)) if site_path else source

    @cached_property
    def study(self) -> Study:
        """As written, without the site's assets."""
        return validate(Study, self.raw, str(self.path), self.path.absolute().parent)

    @cached_property
    def site(self) -> Site | None:
        path = self.study.study.site
        return validate(Site, self.site_raw, str(path), path.parent) if path else None

    def case(self) -> Case:
        """Over all its days."""
        study, site = self.study, self.site
        with naming(str(self.path)):
            if not site and study.grid and not study.grid.import_price:
                raise InputError("grid.import_price: this key is required. Add it.")
            if not site:
                return read_case(_checked(study), steps_of(study), {})
            study = with_place(study, site)
            merged = merge(study, site, steps := steps_of(study))
            case = read_case(_checked(merged.study), steps, merged.profiles)
        inputs, left_out = merged.inputs, tuple(rules_left_out(site, study.study.step_minutes))
        return replace(
            case,
            generated=inputs.generated + case.generated,
            warnings=inputs.warnings + case.warnings + left_out,
            site_charges=merged.charges,
        )

    def with_value(self, key: str, value: float) -> "Source":
        raw, site_raw = deepcopy(self.raw), deepcopy(self.site_raw)
        tables = {"finance": raw.setdefault("finance", {})}
        if "grid" in raw or site_raw:
            tables["grid"] = raw.setdefault("grid", {})
        if site_raw:
            tables["tariff"] = site_raw.setdefault("tariff", {})
        kinds = ("demand", "zone", "technology", "storage")
        tables |= {table["name"]: table for kind in kinds for table in raw.get(kind, ())}
        name = max((name for name in tables if key.startswith(f"{name}.")), key=len, default=None)
        if name is None:
            hint = suggest(key.partition(".")[0], tables)
            raise InputError(f"{self.path}: sweep '{key}' should be a name, a dot and a key. {hint}")
        if site_raw and key.startswith("grid.import_price") and "import_price" not in tables["grid"]:
            raise InputError(
                f"{self.path}: sweep '{key}': the site sets that price. Sweep a key of its tariff, as "
                "'tariff.import_fee_per_kwh' or 'tariff.periods.1.per_kwh'."
            )
        with naming(f"{self.path}: sweep '{key}'"):
            _set(tables[name], key[len(name) + 1 :].split("."), int(value) if value.is_integer() else value)
        return Source(self.path, raw, site_raw)


def _set(table: Raw, keys: list[str], value: float) -> None:
    key, *rest = keys
    inner = table.get(key, {})
    if not rest:
        table[key] = value
    elif isinstance(inner, list) and inner and isinstance(inner[0], dict):
        numbered = {str(number): item for number, item in enumerate(inner, 1)}
        if len(rest) < 2 or rest[0] not in numbered:
            raise InputError(f"after '{key}', give a number from 1 to {len(inner)}, a dot and a key.")
        _set(numbered[rest[0]], rest[1:], value)
    else:
        if not isinstance(inner, dict):  # a profile in its short form, whose `scale` is swept
            table[key] = {"hourly" if isinstance(inner, list) else "constant": inner}
        _set(table.setdefault(key, {}), rest, value)


def _checked(study: Study) -> Study:
    try:
        study.check()
    except ValueError as error:
        raise InputError(f"{error}{'' if str(error).endswith(('.', '?')) else '.'}") from None
    return study
