"""Prices, weather, PV forecasts and timetables from live services."""

from ems.feeds.live.feed import FeedStatus
from ems.feeds.live.site_feeds import LiveFeeds, gather_inputs

__all__ = ["FeedStatus", "LiveFeeds", "gather_inputs"]
