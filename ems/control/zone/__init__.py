"""Heated or cooled zones, and hot-water tanks."""
