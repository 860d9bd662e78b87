"""Values written as TOML, for commands that print lines to paste."""

import json

from ems.site.wiring import Device


def inline(value: object) -> str:
    if isinstance(value, Device):
        value = value.model_dump()
    if isinstance(value, dict):
        pairs = (
            f"{k if k.isidentifier() and k.isascii() else inline(k)} = {inline(v)}" for k, v in value.items()
        )
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(inline, value))}]"
    text = json.dumps(value, ensure_ascii=False)
    return "".join(letter if letter.isprintable() else f"\\U{ord(letter):08X}" for letter in text)
