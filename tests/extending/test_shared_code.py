"""Shared code knows the car park only where docs/architecture.md says that a kind is registered."""

import ast
import re

from tests.support import ROOT

NAMES_IT = re.compile(r"car_park|CarPark|(?<![a-z])Cars?(?![a-z])|(?<![A-Za-z-])(cars?|CARS?)(?![A-Za-z-])")
OWN = re.compile(
    r"car_park|savings/cars\.py|(models|forecast|files)/sessions\.py|generated_sessions|rig/(ocpp|charge_point)"
)
REGISTRIES = {
    "ems/site/schema.py",
    "ems/planning/assets/__init__.py",
    "ems/control/kinds.py",
    "simulators/building/kinds.py",
    "ems/service/savings/building.py",
    "ems/service/web/extensions.py",
}
# A released column's name, and the demo's own entry.
OTHERS = {"ems/service/history/export.py": {"car_park"}, "simulators/cli/demo.py": {"CAR_PARK"}}


def names_in(path):
    """Its identifiers, imports and keys. A text with a space in it is for people."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        for _, value in ast.iter_fields(node):
            if isinstance(value, str) and " " not in value and NAMES_IT.search(value):
                yield value


def test_no_shared_module_names_the_car_park_outside_the_registries():
    paths = [path for package in ("ems", "simulators") for path in (ROOT / package).rglob("*.py")]
    found = {
        name: names
        for path in paths
        if not OWN.search(name := path.relative_to(ROOT).as_posix())
        and NAMES_IT.search(path.read_text(encoding="utf-8"))
        and (names := set(names_in(path)))
    }
    assert found.keys() >= REGISTRIES
    assert {name: names for name, names in found.items() if name not in REGISTRIES} == OTHERS
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    for registry in REGISTRIES:
        assert f"`{registry}`" in page or f"`{registry.rpartition('/')[0]}/`" in page
