from . import runtime
from .device import Device

__all__ = ["Device", "runtime"]
