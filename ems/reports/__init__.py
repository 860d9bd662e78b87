"""Tables and self-contained pages."""
