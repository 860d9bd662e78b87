"""Car parks: Caltech under ACN-Sim, and how plans grow with the chargers."""
