"""From forecasts and state to a plan."""
