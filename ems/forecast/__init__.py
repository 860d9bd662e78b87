"""From feeds and history to forecasts."""
