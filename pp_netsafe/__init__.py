"""Network-safe coordination of thermostatically controlled loads, for pandapower."""

__version__ = "0.1.0"
