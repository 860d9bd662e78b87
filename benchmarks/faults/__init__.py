"""A seeded search: random faults on random sites, judged on the building's true state."""
