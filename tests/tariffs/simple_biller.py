"""A bill worked out minute by minute from the site file's own text. It shares no code with the product."""

from collections import defaultdict
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
# France's, in 2025, from its labour code.
HOLIDAYS = {(1, 1), (4, 21), (5, 1), (5, 8), (5, 29), (6, 9), (7, 14), (8, 15), (11, 1), (11, 11), (12, 25)}
PARIS = ZoneInfo("Europe/Paris")


def _among(text, names, index):
    for part in text.split(","):
        first, last = names.index(part[:3]), names.index(part[-3:])
        if first <= index <= last or (last < first and (index >= first or index <= last)):
            return True
    return False


def _minute(text):
    return 60 * int(text[:2]) + int(text[3:])


def in_season(table, time):
    return _among(table.get("months", "jan-dec"), MONTHS, time.month - 1)


def opened_on(tariff, table, time):
    """The day on which the table's period began, if it holds at that local time."""
    first, last = _minute(table.get("from", "00:00")), _minute(table.get("to", "24:00"))
    minute, day = 60 * time.hour + time.minute, time.date()
    if last <= first and minute < last:
        day -= timedelta(days=1)
    elif minute < first or first < last <= minute:
        return None
    weekday = 6 if "holidays" in tariff and (day.month, day.day) in HOLIDAYS else day.weekday()
    return day if _among(table.get("days", "mon-sun"), DAYS, weekday) and in_season(table, time) else None


def import_tiers(tariff, time, spot):
    """(price, allowance or None, its kWh), in the order in which they apply. The last has no allowance."""
    tiers = []
    for number, period in reversed([*enumerate([{"per_kwh": 0.0}, *tariff.get("periods", [])])]):
        if "per_kwh" in period and (day := opened_on(tariff, period, time)):
            price = (spot + period["per_kwh"] + tariff.get("import_fee_per_kwh", 0)) * (
                1 + tariff.get("vat", 0)
            )
            if "allowance_kwh" not in period:
                return [*tiers, (price, None, float("inf"))]
            tiers.append((price, (number, day), period["allowance_kwh"]))
    raise AssertionError("the first period always holds")


def export_price(tariff, time, spot):
    pay = tariff.get("export_per_kwh", 0.0)
    for period in tariff.get("periods", []):
        if "export_per_kwh" in period and opened_on(tariff, period, time):
            pay = period["export_per_kwh"]
    pay = {"spot": spot, "import": import_tiers(tariff, time, spot)[0][0]}.get(pay, pay)
    return pay - tariff.get("export_fee_per_kwh", 0)


def minutes(edges_s):
    """Each minute's step and local time."""
    for step in range(len(edges_s) - 1):
        for time_s in range(round(edges_s[step]), round(edges_s[step + 1]), 60):
            yield step, datetime.fromtimestamp(time_s, PARIS)


def demand_intervals(tariff, charge, edges_s):
    """By month that is due, then by day and by interval: the step of each of its minutes."""
    months = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for step, time in minutes(edges_s):
        start_s = time.timestamp() - 60 * (time.minute % charge.get("minutes", 15))
        if in_season(charge, time):
            days = months[time.month]
            if opened_on(tariff, charge, datetime.fromtimestamp(start_s, PARIS)):
                days[time.day][start_s].append(step)
    return months


def bill(raw, edges_s, spot, grid_w):
    """The energy bill and the demand charges."""
    tariff, limit_w = raw["tariff"], raw.get("grid", {}).get("export_limit_w", float("inf"))
    cost, used = 0.0, defaultdict(float)
    for step, time in minutes(edges_s):
        kwh = max(grid_w[step], -limit_w) / 60_000
        if kwh <= 0:
            cost += kwh * export_price(tariff, time, spot[step])
            continue
        priced = 0.0
        for price, allowance, allowed_kwh in import_tiers(tariff, time, spot[step]):
            up_to = max(min(kwh, allowed_kwh - used[allowance]), priced)
            cost, priced = cost + (up_to - priced) * price, up_to
            used[allowance] += kwh
    demand_cost = 0.0
    for charge in tariff.get("demand", []):
        for days in demand_intervals(tariff, charge, edges_s).values():
            peaks_w = [
                max(sum(max(grid_w[step], 0) for step in steps) for steps in day.values())
                / charge.get("minutes", 15)
                for day in days.values()
            ]
            top_w = sorted(peaks_w, reverse=True)[: charge.get("peaks", 1)] or [0.0]
            demand_cost += charge["per_kw"] * max(sum(top_w) / len(top_w), charge.get("floor_w", 0)) / 1000
    return cost, demand_cost
