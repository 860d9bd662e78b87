"""Physics and tariffs, as pure functions on arrays."""
