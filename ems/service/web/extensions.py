"""Where a module adds to the page and the API. Its functions are listed here.

A kind of asset needs none of this to be shown: its tile is drawn from its traits. For a card of its own,
add a script to `SCRIPTS` that sets `ASSET_CARDS[kind]`, and any dialogs in `QUESTIONS`.
"""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any, NamedTuple

from aiohttp import web

from ems.planning.plan import Plan
from ems.series import Floats
from ems.service.daemon import Daemon
from ems.service.history import History
from ems.service.web.zones import model_facts, model_fields
from ems.site.asset import Asset, Colour


class Band(NamedTuple):
    """A range of power that is shaded in the plan's chart. The arrays have shape (the plan's steps,)."""

    label: str
    colour: Colour
    low_w: Floats
    high_w: Floats


def _forecast_spread(daemon: Daemon, plan: Plan) -> list[Band]:
    """Around the planned import: where it would lie if the stores did not answer the forecast's errors."""
    if plan.scenarios is None:
        return []
    low_w, high_w = plan.grid_w + plan.scenarios.error_band_w
    return [Band("Forecast error, 8 times in 10", "grid", low_w, high_w)]


ASSET_FACTS: list[Callable[[Daemon, Asset], Mapping[str, str]]] = [model_facts]
"""Each gives lines for an asset's tile, as texts by their labels."""

ASSET_FIELDS: list[Callable[[Daemon, Asset], Mapping[str, Any]]] = [model_fields]
"""Each gives more JSON for an asset in `status`."""

PLAN_BANDS: list[Callable[[Daemon, Plan], list[Band]]] = [_forecast_spread]

ROUTES: dict[str, Callable[[Daemon, History, web.Request], Awaitable[web.StreamResponse]]] = {}
"""More to GET, by its path under /api/v1/. An `InputError` becomes a 400."""

SCRIPTS = [
    "words.js",
    "draw.js",
    "charts.js",
    "questions.js",
    "now.js",
    "plan.js",
    "history.js",
    "equipment.js",
    "car_park.js",
    "log.js",
]
"""In `static/`. They share one scope, and run in this order before `main.js`."""
