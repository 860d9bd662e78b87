"""Fits of the models to measurements."""
