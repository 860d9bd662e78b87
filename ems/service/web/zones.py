"""How good a zone's learned model is, for its tile and for the API."""

from typing import Any

from ems.forecast.zone_model import ZoneModel
from ems.forecast.zones import ZoneLearningForecaster
from ems.models.thermal_learner import SCORED_AHEAD_H
from ems.service.daemon import Daemon
from ems.site.asset import Asset


def _model(daemon: Daemon, asset: Asset) -> ZoneModel | None:
    zones = daemon.forecaster.zones if isinstance(daemon.forecaster, ZoneLearningForecaster) else {}
    return zones[asset.name].model if asset.name in zones else None


def model_facts(daemon: Daemon, asset: Asset) -> dict[str, str]:
    if (model := _model(daemon, asset)) is None:
        return {}
    facts = {"Model": f"Learned from {model.days:.0f} days"}
    if model.problem:
        facts = {"Model": f"Still learning, so it runs as a plain thermostat. {model.problem}"}
    if model.unchanged_k:
        facts[f"Error up to {SCORED_AHEAD_H:g} h ahead"] = (
            f"{model.error_k:.1f} K, against {model.unchanged_k:.1f} K for no change"
        )
    return facts


def model_fields(daemon: Daemon, asset: Asset) -> dict[str, Any]:
    if (model := _model(daemon, asset)) is None:
        return {}
    return {
        "model": {
            key: getattr(model, key) for key in ("problem", "days", "error_k", "unchanged_k", "margin_k")
        }
    }
