"""Devices that are put together from named points: Home Assistant's entities, and BACnet's objects."""
