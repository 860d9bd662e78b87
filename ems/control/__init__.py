"""From a snapshot and a plan to commands."""
