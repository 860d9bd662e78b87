"""The examples on the pages of the Home Assistant, BACnet and P1 drivers work, and every key is named."""

import pytest

from drivers.bacnet import NetworkSettings, ObjectDeviceSettings
from drivers.home_assistant.settings import EntityDeviceSettings, EntitySettings, ServerSettings
from drivers.link import LinkSettings
from drivers.p1 import MeterSettings, PortSettings
from ems.clock import ManualClock
from ems.service.hardware.wiring import Wiring
from tests.drivers.test_manual import blocks
from tests.support import ROOT, make_site

PAGE = (ROOT / "docs/building-systems.md").read_text()


def test_the_examples_make_one_site():
    site = make_site("".join(blocks(PAGE, "toml")))
    assert len(Wiring(site, ManualClock(0), read_only=True).endpoints) == 6


@pytest.mark.parametrize(
    "table",
    [
        ServerSettings,
        EntityDeviceSettings,
        EntitySettings,
        NetworkSettings,
        ObjectDeviceSettings,
        PortSettings,
        MeterSettings,
    ],
)
def test_every_key_is_documented(table):
    keys = table.model_fields.keys() - LinkSettings.model_fields.keys()
    assert [key for key in keys if f"`{key}`" not in PAGE and f"\n{key} = " not in PAGE] == []
