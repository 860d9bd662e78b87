"""Readers and HTTP clients that return series."""
