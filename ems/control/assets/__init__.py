"""One controller for each kind of asset. The fleet's is larger, and has its own package."""
