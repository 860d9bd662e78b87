"""The daemon, and what is attached to it."""
