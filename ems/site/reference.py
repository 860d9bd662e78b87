"""The site reference, written from the schema: `python -m ems.site.reference > docs/site-reference.md`."""

import json
import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any

from ems.site.schema import Site

Schema = dict[str, Any]

INTRODUCTION = """\
# Site file reference

Generated from the schema by `python -m ems.site.reference > docs/site-reference.md`.

A site file is TOML, and only `[site]` is required. `ems check` validates it, and `config/` has examples.

- Paths are relative to the file. An unknown key is an error.
- A key's name ends in its unit. Charge states, efficiencies and VAT are fractions.
- Prices are in the site's currency, and times of day in its time zone.
- `[[name]]` is a table that may be repeated. A nested table may also be written inline, as `{ key = value }`.
- The keys of links and devices depend on the driver: see [drivers](drivers.md).
"""
TYPE_WORDS = {"string": "text", "integer": "whole number", "boolean": "true or false", "object": "table"}
# Larger limits only keep the arithmetic finite.
UNSTATED = 1e12


def _table_of(schema: Schema) -> str | None:
    """The name of the table that a key takes, alone or in a list."""
    if "$ref" in schema:
        return str(schema["$ref"]).rpartition("/")[2]
    inner = [*schema.get("anyOf", ()), *([schema["items"]] if "items" in schema else ())]
    return next(filter(None, map(_table_of, inner)), None)


def _limits(schema: Schema) -> str:
    words = {"minimum": "≥", "ge": "≥", "exclusiveMinimum": ">", "gt": ">", "maximum": "≤", "le": "≤"}
    found = {sign == "≤": f"{sign} {schema[k]:g}" for k, sign in words.items() if _stated(schema.get(k))}
    return "".join(f", {found[upper]}" for upper in (False, True) if upper in found)


def _stated(limit: float | None) -> bool:
    return limit is not None and abs(limit) < UNSTATED


class Reference:
    def __init__(self) -> None:
        self._root = Site.model_json_schema()
        self._tables: dict[str, Schema] = self._root["$defs"]
        keys = (key for table in self._tables.values() for key in table["properties"].values())
        self._shared = sorted(
            name for name, uses in Counter(map(_table_of, keys)).items() if name and uses > 1
        )

    def lines(self) -> Iterator[str]:
        yield INTRODUCTION
        yield from self._section("## Top level", "", self._root)
        yield "## Shared tables\n"
        for name in self._shared:
            yield from self._section(f"### {name}", f"{name}.", self._tables[name])

    def _section(self, heading: str, prefix: str, table: Schema) -> Iterator[str]:
        yield f"{heading}\n"
        if about := table.get("description"):
            yield f"{about}\n"
        yield "| Key | Value | Default | Meaning |\n|---|---|---|---|"
        nested = []
        for key, schema in table["properties"].items():
            name, default = _table_of(schema), schema.get("default")
            shown = "" if default is None or isinstance(default, list) else f"`{json.dumps(default)}`"
            cells = (
                f"`{key}`",
                self._value(schema, prefix + key),
                "required" if key in table.get("required", ()) else shown,
                " ".join(schema.get("description", "").split()).replace("|", "\\|"),
            )
            yield f"| {' | '.join(cells)} |"
            if name and name not in self._shared:
                title = f"[[{prefix}{key}]]" if "items" in schema else f"[{prefix}{key}]"
                nested.append(
                    (f"{'###' if prefix else '##'} `{title}`", f"{prefix}{key}.", self._tables[name])
                )
        yield ""
        for section in nested:
            yield from self._section(*section)

    def _value(self, schema: Schema, path: str) -> str:
        if "anyOf" in schema:
            options = (schema | option for option in schema["anyOf"] if option.get("type") != "null")
            return " or ".join(
                self._value({k: v for k, v in o.items() if k != "anyOf"}, path) for o in options
            )
        if "items" in schema:
            return f"list: {self._value(schema['items'], path)}"
        if name := _table_of(schema):
            label, anchor = (name, name) if name in self._shared else ("table", path.replace(".", ""))
            return f"[{label}](#{anchor.lower()})"
        if choices := schema.get("enum") or ("const" in schema and [schema["const"]]):
            return ", ".join(f"`{json.dumps(choice)}`" for choice in choices)
        kind: str = schema.get("format") or schema["type"]
        return TYPE_WORDS.get(kind, kind) + _limits(schema)


def site_reference() -> str:
    return "\n".join(Reference().lines())


if __name__ == "__main__":
    sys.stdout.buffer.write(site_reference().encode())
