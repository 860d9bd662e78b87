"""The commands that need a simulator. `ems` finds them through the `ems.commands` entry points."""
