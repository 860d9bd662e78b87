"""Logs that read well in the journal and on a terminal."""

import logging
import os
import sys
from collections import defaultdict

from ems.control.record import AssetView, CycleRecord, Reason
from ems.site import Site
from ems.site.asset import ShedRank, Traits

log = logging.getLogger(__name__)

OUR_PACKAGES = ("ems", "drivers", "simulators")
SYSLOG_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}
MOST_NAMED = 4


class _JournalFormatter(logging.Formatter):
    """The journal adds the time, and takes each line's priority from its start."""

    def format(self, record: logging.LogRecord) -> str:
        priority = SYSLOG_PRIORITIES.get(record.levelno, 2)
        return "\n".join(f"<{priority}>{line}" for line in super().format(record).splitlines())


def _in_journal() -> bool:
    stream = os.fstat(sys.stderr.fileno())
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def set_up_logging(verbose: bool = False) -> None:
    """Libraries are heard only on errors, however verbose: their chatter quotes addresses and tokens."""
    handler = logging.StreamHandler()
    plain = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")
    handler.setFormatter(_JournalFormatter() if _in_journal() else plain)
    logging.basicConfig(level=logging.ERROR, handlers=[handler], force=True)
    for package in OUR_PACKAGES:
        logging.getLogger(package).setLevel(logging.DEBUG if verbose else logging.INFO)


def summary(record: CycleRecord, site: Site) -> str:
    traits = [asset.traits for asset in site.assets]
    flows = [f"grid {round(record.grid_w)} W"]
    if any(each.produces for each in traits):
        flows.append(f"PV {round(record.pv_w)} W")
    flows.append(f"load {round(record.load_w)} W")
    if any(each.storage for each in traits):
        flows.append(f"storage {round(record.storage_w):+d} W")
    price = f"{'about ' * record.price_estimated}{record.import_price:.3f} {site.site.currency}/kWh"
    how = {"plan": "", "rule": ", by the rule", "nothing": ", in safe mode"}[record.following]
    return f"{', '.join(flows)} at {price}{how}"


def _doing(view: AssetView, traits: Traits) -> str:
    if view.setpoint_w is None:
        return "released"
    if traits.produces:
        return "curtailed"
    if traits.bidirectional:
        return "charges" if view.setpoint_w > 1 else "discharges" if view.setpoint_w < -1 else "rests"
    return "on" if view.setpoint_w else "off"


class Changes:
    """Puts into words what each cycle did differently from the one before."""

    def __init__(self, site: Site) -> None:
        self._traits = {asset.name: asset.traits for asset in site.assets}
        self._doing: dict[str, str] = {}

    def since_last(self, record: CycleRecord) -> list[str]:
        groups: dict[tuple[str, int], list[str]] = defaultdict(list)
        for view in record.assets:
            traits = self._traits[view.name]
            if members := view.laptops:
                states = ["on" if on else "off" for on in members.on.tolist()]
                rows = list(zip(members.names, states, members.reason.tolist(), strict=True))
            else:
                rows = [(view.name, _doing(view, traits), view.reason)]
            # It is no news that something which is normally on starts so.
            at_start = "on" if members or traits.shed_rank is ShedRank.PLAIN_LOAD else ""
            for name, doing, reason in rows:
                before = self._doing.get(name, "released" if doing == "released" else at_start)
                self._doing[name] = doing
                if doing != before:
                    groups[doing, reason].append(name)
        return [
            f"{_named(names)} {doing} ({_why(reason, doing)})" for (doing, reason), names in groups.items()
        ]


def _named(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= MOST_NAMED else f"{len(names)} outlets"


def _why(reason: int, doing: str) -> str:
    """Without the opening words that only repeat what it does."""
    text, said = Reason(reason).text, {"charges": "charging: ", "discharges": "on battery, "}
    return (text[0].lower() + text[1:]).removeprefix(said.get(doing, f"{doing}: "))


class CycleLog:
    """A listener: one line for each cycle that changed something."""

    def __init__(self, site: Site) -> None:
        self._site, self._changes, self._following = site, Changes(site), ""

    def __call__(self, record: CycleRecord) -> None:
        changes = self._changes.since_last(record)
        level = logging.INFO if changes or record.following != self._following else logging.DEBUG
        self._following = record.following
        log.log(level, "%s", "; ".join([f"Now {summary(record, self._site)}", *changes]))
