"""The daemon's side of the hardware: expiry, retries, confirmation and safe states, over any driver."""

from ems.service.hardware.plant import DevicePlant

__all__ = ["DevicePlant"]
