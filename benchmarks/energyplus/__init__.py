"""Heating and cooling, judged by EnergyPlus on buildings that the product knows nothing about."""
