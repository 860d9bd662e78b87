"""A timetable at an iCalendar address. The whole address is treated as a secret."""

import re

from ems.feeds.live.source import HttpRequest, Limit, Source, Span
from ems.series import HOUR_S
from ems.site.sources import Calendar


def source(calendar: Calendar, owner: str) -> Source:
    def request(_: Span, url: str) -> HttpRequest:
        return HttpRequest(re.sub(r"(?i)^webcals?:", "https:", url))

    secret = calendar.url or calendar.secret_url
    return Source(f"calendar of {owner}", Limit(12, HOUR_S), calendar, request, secret)
