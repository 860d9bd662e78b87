"""An open building energy manager. The supported Python names are listed in docs/architecture.md."""
