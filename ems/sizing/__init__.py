"""Design studies: what a building should buy."""
