"""Control on real sites with realistic forecasts, beside simple controllers and the bound."""
