"""Listens to the daemon, and keeps what it hears."""

import asyncio
import json
import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ems.alarms import Alarm, AlarmEvent
from ems.control.orders import Orders
from ems.control.record import CycleRecord
from ems.planning.plan import Plan
from ems.series import HOUR_S
from ems.service.daemon import Daemon
from ems.service.history import rows
from ems.service.history.accounts import Accounts, overall_soc
from ems.service.history.database import Database, DiskError, history_path, prune
from ems.service.history.rows import Entry, storable
from ems.service.history.saved import RECENT_CYCLES, RECENT_REPLIES, read_saved
from ems.service.history.saved_orders import SavedOrders
from ems.service.history.totals import Totals
from ems.service.history.writer import Writer

log = logging.getLogger(__name__)

RETRY_REAL_S = 2.0
PRUNE_EVERY_S = HOUR_S
LEARNING_EVERY_S = 6 * HOUR_S


class History:
    """It is also the command desk's `Ledger`. A dry run has a file of its own."""

    def __init__(self, daemon: Daemon) -> None:
        self._daemon, path = daemon, history_path(daemon.site, daemon.dry_run)
        saved = read_saved(path, daemon.site)
        self.writer = writer = Writer(Database(path), daemon.alarms)
        writer.state, writer.days = saved.state, saved.days
        for day, sums in saved.backfill.days.items() if saved.backfill else ():
            writer.save_day(day, sums)
        self.totals = Totals(daemon.site.tz, writer.days, writer.save_day)
        self.accounts = Accounts(daemon.site, self.totals)
        self.accounts.billing |= saved.backfill.billing if saved.backfill else {}
        self.plans = 0
        """How many have been made since the start."""
        self._reasons: dict[str, tuple[str, str, str]] = {}
        """By asset: the day, the reason and the text that were last stored."""
        self.recent = deque(saved.cycles, RECENT_CYCLES)
        """The latest cycles, for the page."""
        self._replies = {key: reply for key, reply in saved.replies.items() if isinstance(reply, dict)}
        self._pruned_s, self._learnt_s = 0.0, daemon.now_s()
        for alarm in daemon.alarms.active.values():
            self._note_alarm("raised", alarm)
        daemon.alarms.listeners.append(self._note_alarm)
        daemon.on_cycle.extend([self._note_cycle, self._note_totals])
        daemon.on_plan.append(self._note_plan)
        self.orders = SavedOrders(daemon, self.writer, saved)
        self._restore("cycle", daemon.cycle.restore)
        self._restore("forecaster", daemon.forecaster.restore)
        self._restore("totals", self.totals.restore)
        self._restore("accounts", self.accounts.restore)
        writer.save("accounts", self.accounts.memory())

    def _restore(self, key: str, restore: Callable[[Any], None]) -> None:
        if key in self.writer.state:
            try:
                restore(self.writer.state[key])
            except (AttributeError, KeyError, TypeError, ValueError) as error:
                log.warning("The saved %s cannot be used (%r). A copy is kept.", key, error)
                self.writer.save(f"{key}.unread", self.writer.state[key])

    def meters(self) -> dict[str, float]:
        """kWh counters that only rise: import, export, pv, load, charge and discharge, each as `..._kwh`."""
        return dict(self.totals.meters)

    async def commit(
        self,
        command_id: str,
        origin: str,
        command: dict[str, Any],
        reply: dict[str, Any],
        orders: Orders | None,
    ) -> bool:
        self._replies[command_id] = reply
        if len(self._replies) > RECENT_REPLIES:
            del self._replies[next(iter(self._replies))]
        texts = (command_id, origin, *(json.dumps(part, ensure_ascii=False) for part in (command, reply)))
        self._add("commands", *texts)
        if orders is not None:
            self.orders.save(orders)
        return await self.writer.flush()

    def reply_to(self, command_id: str) -> dict[str, Any] | None:
        return self._replies.get(command_id)

    def _add(self, table: str, *texts: str) -> None:
        self.writer.add(Entry(table, (round(self._daemon.now_s(), 3), *map(storable, texts))))

    def _note_alarm(self, event: AlarmEvent, alarm: Alarm) -> None:
        self._add("alarms", alarm.id, event, alarm.message)
        if event == "raised":
            self.totals.add(self._daemon.now_s(), {"alarms": 1})

    def _note_plan(self, plan: Plan) -> None:
        self.plans += 1
        self.writer.add(rows.plan_entry(plan, self._daemon.now_s()))

    def _note_reasons(self, record: CycleRecord) -> None:
        """Each change, and all of them as a day begins, so that any day can be read by itself."""
        day = self.totals.day_of(record.time_s)
        for view in record.assets:
            said = (day, view.reason.key, view.reason_text or view.reason.text)
            if self._reasons.get(view.name) != said:
                self._reasons[view.name] = said
                self.writer.add(Entry("reasons", (round(record.time_s, 3), view.name, *said[1:])))

    def _note_cycle(self, record: CycleRecord) -> None:
        daemon = self._daemon
        self.writer.save("cycle", daemon.cycle.memory())
        soc = overall_soc(daemon.site, {view.name: view.soc for view in record.assets})
        self.recent.append(rows.cycle_row(record, daemon.plan, soc))
        self.writer.add(Entry("cycles", self.recent[-1], rows.samples(record)))
        self._note_reasons(record)
        for entry in rows.session_entries(record):
            self.writer.add(entry)
        if abs(record.time_s - self._learnt_s) >= LEARNING_EVERY_S:
            self._learnt_s = record.time_s
            self.writer.save("forecaster", daemon.forecaster.memory())

    def _note_totals(self, record: CycleRecord) -> None:
        if context := self._daemon.cycle.context:
            self.accounts.add(record, context)
        self.writer.save("accounts", self.accounts.memory())
        self.writer.save("totals", self.totals.memory())

    async def keep(self, daemon: Daemon) -> None:
        """The service: it writes what is waiting, and deletes what is too old."""
        writer = self.writer
        try:
            while True:
                await writer.waiting.wait()
                saved = await writer.flush()
                if abs(daemon.now_s() - self._pruned_s) >= PRUNE_EVERY_S:
                    await self._prune()
                if not saved:
                    await asyncio.sleep(RETRY_REAL_S)
        finally:
            writer.save("forecaster", daemon.forecaster.memory())
            await writer.flush()
            await writer.close()

    async def _prune(self) -> None:
        writer, site = self.writer, self._daemon.site
        now_s = self._pruned_s = self._daemon.now_s()
        with suppress(*DiskError):  # the next write meets the same fault, and raises the alarm
            while await writer.use(lambda file: prune(file, site, now_s)):
                await writer.flush()
