"""Our planner and EMHASS on the same generated cases."""
