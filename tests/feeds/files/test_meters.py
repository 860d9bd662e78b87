"""What real meter exports do beyond their tidy samples. The layouts are real, and the numbers invented."""

import json
import random
from datetime import UTC, datetime, timedelta
from itertools import accumulate
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from ems.errors import InputError
from ems.feeds.files import Options, read_bytes

START = datetime(2024, 3, 14, tzinfo=UTC)
HOUR, QUARTER = timedelta(hours=1), timedelta(minutes=15)
CLOCK_CHANGES = ["2023-10-28", "2024-03-30"]


def read(text, **options):
    return read_bytes(text.encode(), "file", Options(**options))


def amounts(contents):
    """Each row's kWh."""
    series = contents.series["value"]
    assert contents.unit == "W"
    return (series.values * (series.end_s - series.start_s) / 3.6e6).round(6).tolist()


def kwh(text, **options):
    return pytest.approx(sum(amounts(read(text, **options))))


def table(header, *columns, step=HOUR):
    rows = enumerate(zip(*columns, strict=True))
    return "\n".join([header, *(f"{START + n * step:%F %R},{','.join(map(str, row))}" for n, row in rows)])


def slots(day, zone, step=QUARTER, days=3):
    """The local start and end of each interval, and a different amount for each."""
    first = datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone))
    start, end = first.astimezone(UTC), (first + timedelta(days=days)).astimezone(UTC)
    times = [(start + n * step).astimezone(first.tzinfo) for n in range((end - start) // step + 1)]
    return [(times[n], times[n + 1], (n * 37 % 101 + 1) / 1000) for n in range(len(times) - 1)]


def assert_is(contents, expected):
    series = contents.series["value"]
    assert series.start_s.tolist() == [start.timestamp() for start, _, _ in expected]
    assert series.end_s.tolist() == [end.timestamp() for _, end, _ in expected]
    assert amounts(contents) == [amount for _, _, amount in expected]
    assert not contents.warnings


def comma(number):
    return f"{number:.3f}".replace(".", ",")


@pytest.mark.parametrize(
    ("readings", "expected", "warning"),
    [
        ([5000, 5001, 5002, 0, 5004, 5005, 5006, 5007], [1, 1, 2, 1, 1, 1], "dips"),
        ([5000, 5001, 5002, 5003, 0, 0, 0, 5007, 5008], [1, 1, 1, 4, 1], "dips"),
        ([5000, 5001, 5002, 99999, 5004, 5005, 5006], [1, 1, 2, 1, 1], "spikes"),
        ([5000, 5001, 5002, 5003, 0.5, 1.5, 2.5, 3.5], [1, 1, 1, 0.5, 1, 1, 1], "from zero"),
        ([99996.5, 99997.5, 99998.5, 99999.5, 0.5, 1.5, 2.5], [1] * 6, "from zero"),
        ([5000, 5001, 5002, 5003, 1200, 1201, 1202], [1] * 5, "meter was changed"),
        ([1200, 1201, 1202, 1203, 9000, 9001, 9002], [1] * 5, "meter was changed"),
        ([0, 0, 5000, 5001, 5002, 5003, 5004], [0, 1, 1, 1, 1], "meter was changed"),
        ([*range(5000, 5010), *[5009] * 29, *range(5039, 5045)], [1] * 44, "sticks"),
        ([5000, 5001, "unavailable", "unknown", 5004, 5005], [1, 3, 1], None),
        ([5000, 5001, 5002, 5003, 5004, 5005, 0], [1] * 5 + [0], "from zero"),
        ([n / 2 for n in range(30)], [0.5] * 29, "running total"),
        ([n % 24 / 2 for n in range(72)], ([0.5] * 23 + [0]) * 2 + [0.5] * 23, "running total"),
    ],
)
def test_running_totals(readings, expected, warning):
    contents = read(table("time,Energy (kWh)", readings))
    assert amounts(contents) == expected
    assert warning in " ".join(contents.warnings) if warning else not contents.warnings


@pytest.mark.parametrize(
    "values",
    [
        [0.25] * 48,
        [0.5] * 24 + [0.6] * 24,
        [0.1, 0.2, 0.3, 0.4],
        [100 + n % 24 for n in range(72)],
        [1000 + n % 12 for n in range(72)],
        [n % 7 for n in range(72)],
        [round(max(np.sin((n - 6) / 12 * np.pi), 0), 3) for n in range(72)],
    ],
)
def test_amounts_are_not_taken_for_a_total(values):
    assert amounts(read(table("time,Energy (kWh)", values))) == values


def test_random_totals_and_their_amounts_give_the_same_energy():
    rng = random.Random(4)
    for _ in range(40):
        used = [round(rng.choice([0, 0.2, 1, 6]) * rng.random(), 2) for _ in range(200)]
        totals = [round(total, 2) for total in accumulate(used, initial=rng.choice([0, 800, 54321]))]
        for row in rng.sample(range(50, 190, 10), 2):
            totals[row] = rng.choice([0, totals[row - 1] - 0.01, "unavailable", totals[row] + 9000])
        assert kwh(table("time,kWh", totals)) == kwh(table("time,kWh", used)) == sum(used)


def test_index_overrules_what_is_recognised():
    assert amounts(read(table("time,kWh", [0, 1, 3]), index=True)) == [1, 2]
    assert amounts(read(table("time,kWh", [500, 501, 502]), index=False)) == [500, 501, 502]
    with pytest.raises(InputError, match=r"running total is an energy.*--unit"):
        read(table("time,W", [0, 1, 3]), index=True)
    with pytest.raises(InputError, match=r"running total, but states no unit"):
        read(table("time,state", range(5000, 5010)), use="power")


def test_a_meter_that_also_runs_back_is_not_read_silently():
    readings = [round(5000 + np.sin(n / 4), 2) for n in range(60)]
    assert "--index" in read(table("time,kWh", readings)).warnings[0]


def test_home_assistant_sensors_each_have_their_own_times():
    lines = ["entity_id,state,last_changed"]
    for sensor, first, rise, minutes in [
        ("feed_in_tariff_1", 5000, 0.5, [0, 61, 118, 900, 961]),
        ("feed_in_tariff_2", 3000, 0.25, [200, 262, 319, 380]),
        ("feed_out_tariff_1", 700, 0.1, [400, 470, 520, 610]),
    ]:
        times = (START + timedelta(minutes=m, seconds=0.25) for m in minutes)
        lines += [f"sensor.meter_{sensor},{first + n * rise},{t.isoformat()}" for n, t in enumerate(times)]
    assert kwh("\n".join(lines), column="import", unit="kWh") == 2.75
    assert kwh("\n".join(lines), column="export", unit="kWh") == 0.3


def test_home_assistant_power_holds_until_it_changes():
    states = [(0, 1000), (1, 2000), (2, 500), (3, 0), (600, 1000), (601, "unavailable"), (660, 0)]
    lines = [f"sensor.oven,{w},{(START + timedelta(minutes=m)).isoformat()}" for m, w in states]
    contents = read("\n".join(["entity_id,state,last_changed", *lines]), unit="W")
    assert sum(amounts(contents)) == pytest.approx(4.5 / 60, abs=1e-5)
    assert [(end - start) / 60 for start, end in contents.gaps] == [59]


@pytest.mark.parametrize("day", CLOCK_CHANGES)
@pytest.mark.parametrize(
    ("header", "registers"),
    [
        (
            "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN-code;Meter;Register;Volume;Eenheid",
            ("Afname Dag", "Afname Nacht", "Injectie Dag", "Injectie Nacht"),
        ),
        (
            "From (date);From (time);Until (date);Until (time);EAN code;Meter;Register;Volume;Unit",
            ("Offtake Day", "Offtake Night", "Injection Day", "Injection Night"),
        ),
        (
            "Du (date);De (heure);Au (date);À (heure);Code EAN;Compteur;Registre;Volume;Unité",
            ("Prélèvement Jour", "Prélèvement Nuit", "Injection Jour", "Injection Nuit"),
        ),
    ],
)
def test_fluvius_across_a_clock_change(day, header, registers):
    expected = slots(day, "Europe/Brussels")
    # The repeated hour's two passes alternate, as the rows are sorted by the clock.
    lines = [
        f'{start:%d/%m/%Y;%T};{end:%d/%m/%Y;%T};="541448820000000000";1SAG1;{name};{comma(value)};kWh'
        for start, end, amount in sorted(expected, key=lambda slot: f"{slot[0]:%F %T}")
        for name, value in zip(registers[not 7 <= start.hour < 22 :: 2], (amount, 0.002), strict=True)
    ]
    assert_is(read("\n".join([header, *lines]), column="import"), expected)
    assert kwh("\n".join([header, *lines]), column="export") == 0.002 * len(expected)


@pytest.mark.parametrize("day", CLOCK_CHANGES)
def test_esb_in_kw_and_newest_first(day):
    expected = slots(day, "Europe/Dublin", 2 * QUARTER)
    lines = [
        f"10000000000,000000000030000000,{value:.4f},Active {way} Interval (kW),{end:%d-%m-%Y %R}"
        for _, end, amount in reversed(expected)
        for way, value in (("Import", 2 * amount), ("Export", 0))
    ]
    header = "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time"
    assert_is(read("\n".join([header, *lines]), column="import"), expected)
    assert_is(read("\n".join([header, *lines[::2]])), expected)


@pytest.mark.parametrize("day", ["2023-11-04", "2024-03-09"])
def test_sce_blocks_for_each_day(day):
    expected, lines = slots(day, "America/Los_Angeles"), ["Energy Usage Information", '"For location: X"']
    for date in sorted({start.date() for start, _, _ in expected}):
        for way in ("Delivered", "Received"):
            lines += ["", f'"Data for period starting: {date} 00:00:00\xa0 for 24 hours"']
            lines += [f"Energy  {way} time period,Usage {way}(Real energy in kilowatt-hours),Reading quality"]
            lines += [
                f'"{start:%F %T}\xa0to {end:%F %T}","{amount if way == "Delivered" else 0.5:.3f}",""'
                for start, end, amount in expected
                if start.date() == date
            ]
    assert_is(read("\n".join(lines), column="import", timezone="America/Los_Angeles"), expected)
    assert kwh("\n".join(lines), column="export", timezone="America/Los_Angeles") == len(expected) / 2


@pytest.mark.parametrize("day", CLOCK_CHANGES)
def test_a_day_on_each_row_across_a_clock_change(day):
    """Zeros stand in the hour that is skipped, and the day of 25 hours takes two rows."""
    expected, rows = slots(day, "Europe/Rome"), {}
    for start, _, amount in expected:
        second = f"{start:%F}" == "2023-10-29" and not start.dst()
        rows.setdefault((start.date(), second), ["0"] * 96)[start.hour * 4 + start.minute // 15] = comma(
            amount
        )
    header = "Giorno;" + ";".join(
        f"{START + n * QUARTER:%R}-{START + (n + 1) * QUARTER:%R}" for n in range(96)
    )
    lines = [f'"{date:%d/%m/%Y}";{";".join(cells)};' for (date, _), cells in rows.items()]
    assert_is(read("\n".join([header, *lines]), timezone="Europe/Rome"), expected)


@pytest.mark.parametrize("day", CLOCK_CHANGES)
def test_numbered_hours_count_from_midnight(day):
    expected, lines = slots(day, "Europe/Madrid", HOUR), ["CUPS;Fecha;Hora;AE_kWh;AS_KWh;REAL/ESTIMADO"]
    for start, _, amount in expected:
        number = round((start.timestamp() - start.replace(hour=0, fold=0).timestamp()) / 3600) + 1
        lines.append(f"ES0031400000000000TF0F;{start:%d/%m/%Y};{number};{comma(amount)};0,000;R")
    assert_is(read("\n".join(lines), column="import", timezone="Europe/Madrid"), expected)


@pytest.mark.parametrize("day", CLOCK_CHANGES)
def test_homewizard_totals_in_local_time(day):
    expected = slots(day, "Europe/Amsterdam")
    times = [start for start, _, _ in expected] + [expected[-1][1]]
    totals = accumulate((amount for _, _, amount in expected), initial=8000)
    lines = [
        f"{time:%F %R},{total:.3f},400.000,0.000,0.000,950" for time, total in zip(times, totals, strict=True)
    ]
    text = "\n".join(["time,Import T1 kWh,Import T2 kWh,Export T1 kWh,Export T2 kWh,L1 max W", *lines])
    assert_is(read(text, column="import", timezone="Europe/Amsterdam"), expected)
    assert kwh(text, column="export", timezone="Europe/Amsterdam") == 0


@pytest.mark.parametrize("day", CLOCK_CHANGES)
@pytest.mark.parametrize("midnight", ["next day", "24:00", "same day"])
def test_whole_days_of_end_stamps(day, midnight):
    expected, lines = slots(day, "Europe/Vienna"), ["Datum;Zeit;kWh;Status"]
    for start, end, amount in expected:
        date = end if midnight == "next day" else start
        time = "24:00" if midnight == "24:00" and f"{end:%R}" == "00:00" else f"{end:%R}"
        lines.append(f"{date:%d.%m.%Y};{time};{comma(amount)};VALID")
    assert_is(read("\n".join(lines), timezone="Europe/Vienna"), expected)


def test_enedis_with_a_step_that_changes_and_reactive_power():
    lines = ["Identifiant PRM;Date de début;Grandeur physique;Grandeur métier;Unité;Horodate;Valeur;Pas"]
    for quantity, unit in (("PA", "W"), ("PRI", "VAr")):
        for end, step in (("00:30", 30), ("01:00", 30), ("01:10", 10), ("02:00", 10)):
            facts = f"30000000000001;2024-03-14 00:00:00;{quantity};CONS;{unit}"
            lines.append(f"{facts};2024-03-14 {end}:00;{600 if unit == 'W' else 50};PT{step}M")
    for column in (None, "import"):
        contents = read("\n".join(lines), column=column)
        assert amounts(contents) == [0.3, 0.3, 0.1, 0.1] and len(contents.gaps) == 1


DSMR_READER = (
    "Hour Start,Electricity 1 (Dutch Users: Low Tariff),Electricity 2 (Dutch Users: Normal Tariff),"
    "Electricity 1 Returned (Dutch Users: Low Tariff),Electricity 2 Returned (Dutch Users: Normal Tariff),Gas"
)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        (DSMR_READER, [[2, 0, 0], [0, 1, 0], [0, 0, 0], [0, 0, 2], [9, 8, 9]]),
        (
            "time,Import kWh,Import T1 kWh,Import T2 kWh,Export kWh",
            [[2, 1, 0], [2, 0, 0], [0, 1, 0], [0, 0, 2]],
        ),
        ("time,1.8.1 (kWh),1.8.2 (kWh),2.8.0 (kWh)", [[2, "", 0], ["", 1, ""], [0, 0, 2]]),
        ("time,A+ (kWh),A- (kWh),R+ (kvarh)", [[2, 1, 0], [0, 0, 2], [5, 4, 5]]),
        ("time,Netzbezug [Wh],Einspeisung [Wh],PV [Wh]", [[2000, 1000, 0], [0, 0, -2000], [0, 0, 5000]]),
        ("time,Levering (kWh),Teruglevering (kWh)", [[2, 1, 0], [0, 0, 2]]),
        ("time,IMPORT (kWh),EXPORT (kWh),COST", [[2, 1, 0], [0, 0, 2], ["$0.50", "$0.25", "$0.00"]]),
        ("time,Import (kW),Import cost (EUR),Export (kW)", [[2, 1, 0], [7, 5, 0], [0, 0, 2]]),
        ("time,Consumption (kWh),Generation (kWh),Net (kWh)", [[2, 1, 0], [0, 0, 2], [2, 1, -2]]),
        (
            "time,Energie vom Netz bezogen (kWh),Energie ins Netz eingespeist (kWh),PV (kWh),Verbrauch (kWh)",
            [[2, 1, 0], [0, 0, 2], [0, 1, 9], [5, 5, 5]],
        ),
        (
            "time,Home (kW),Solar (kW),Powerwall (kW),Grid (kW)",
            [[3, 3, 3], [0, 1, 9], [1, 1, -4], [2, 1, -2]],
        ),
        ("time,Load (kW),PV (kW)", [[2, 2, 2], [0, 1, 4]]),
        ("time,Grid power (kW),Voltage (V)", [[2, 1, -2], [230, 231, 235]]),
        ("time,kW", [[2, 1, -2]]),
    ],
)
def test_directions_in_columns(header, columns):
    text = table(header, *columns)
    assert amounts(read(text, column="import")) == [2, 1, 0]
    assert amounts(read(text, column="export")) == [0, 0, 2]
    assert amounts(read(text, use="power", net=True)) == [2, 1, -2]


def test_consumption_and_production_are_told_from_import_and_export():
    columns = [3] * 12, [1] * 12
    inverter = read(table("time,Energy Consumed (kWh),Energy Produced (kWh)", *columns), column="import")
    assert amounts(inverter) == [2] * 12 and "consumption less production" in inverter.warnings[0]
    meter = table("time,consumption tarif 1 (kWh),production tarif 1 (kWh)", *columns)
    assert (kwh(meter, column="import"), kwh(meter, column="export")) == (36, 12)


def test_a_region_s_name_means_its_price():
    rows = (
        f"{area},2024/03/14 00:{m}:00,7000,{price}"
        for area, price in (("NSW1", 80), ("VIC1", 60))
        for m in (10, 15)
    )
    contents = read("\n".join(["REGION,SETTLEMENTDATE,TOTALDEMAND,RRP", *rows]), column="VIC1")
    assert contents.series["value"].values.tolist() == [0.06, 0.06]


def test_a_direction_is_never_made_up():
    with pytest.raises(InputError, match=r"no column is recognised as the grid's export"):
        read(table("time,Verbrauch (kWh)", [2, 1, 2]), column="export")
    with pytest.raises(InputError, match=r"no column is recognised as the grid's import"):
        read(table("time,Energy Produced (Wh)", [2, 1, 2]), column="import")
    with pytest.raises(InputError, match=r"ambiguous.*House import.*Barn import"):
        read(table("time,House import (kWh),Barn import (kWh)", [2, 1], [1, 0]), column="import")


def test_columns_that_are_called_import_read_as_they_are():
    assert read(table("time,import,export", [5, -1], [1, 0]), column="import").series["value"].values[1] == -1
    prices = table("time,Import price (EUR/kWh),Export price (EUR/kWh)", [0.3, 0.2], [0.1, -0.1])
    assert read(prices, column="export").series["value"].values.tolist() == [0.1, -0.1]


def test_a_register_that_drops_out_leaves_a_gap():
    contents = read(table("time,Import T1 kWh,Import T2 kWh", [2, "", 1, 0], [0, 0, 0, 3]), column="import")
    assert amounts(contents) == [2, 1, 3] and len(contents.gaps) == 1


def test_a_measurement_replaces_its_estimate():
    rows = ["00:00,1,Actual", "01:00,9,Estimated", "01:00,2,Actual", "02:00,3,Estimated", "03:00,0,Missing"]
    contents = read("\n".join(["time,kWh,Quality", *(f"2024-03-14 {row}" for row in rows)]))
    assert amounts(contents) == [1, 2, 3] and len(contents.gaps) == 1


def test_two_meters_in_one_file_are_told_apart():
    lines = [
        f"64300000000000000{meter};PT1H;kWh;2024-03-14T0{hour}:00:00Z;{meter},5;OK"
        for meter in (1, 2)
        for hour in range(3)
    ]
    text = "\n".join(["Mittauspisteen tunnus;Resoluutio;Yksikkötyyppi;Alkuaika;Määrä;Laatu", *lines])
    with pytest.raises(InputError, match=r"--column.*643000000000000001"):
        read(text)
    assert kwh(text, column="643000000000000002") == 7.5


def test_blocks_whose_titles_give_the_direction():
    def block(code, value):
        facts = f"Zählpunktbezeichnung;Kennzahl;Exportiere ab\nAT009;1-1:{code} P.01;14.03.2024\n"
        rows = "".join(f"14.03.2024;0{hour}:00;{value};L1\n" for hour in range(3))
        return f"{facts}Startdatum;Startuhrzeit;Verbrauch (in kWh);Status\n{rows}"

    text = block("1.9.0", "1,5") + block("2.9.0", "0,5")
    assert (kwh(text, column="import"), kwh(text, column="export")) == (4.5, 1.5)


def test_each_of_two_tables_side_by_side_has_its_own_times():
    header = "kWh;;;kWh;;\nDATE_FROM;DATE_TO;VALUE;DATE_FROM;DATE_TO;VALUE\n"
    text = header + "".join(
        f"{'14.03.2024 00:00:00;14.03.2024 23:59:59;6,000' if not n else ';;'};"
        f"14.03.2024 {n:02d}:00:00;14.03.2024 {n:02d}:59:59;0,250\n"
        for n in range(24)
    )
    assert amounts(read(text, column="#6")) == [0.25] * 24
    assert amounts(read(text, column="#3")) == [6]
    with pytest.raises(InputError, match="'#3', '#6'"):
        read(text)


def test_a_day_s_sum_among_its_hours_counts_once():
    lines = [f"{START + n * HOUR:%F %R},{START + (n + 1) * HOUR:%F %R},0.5" for n in range(24)]
    assert kwh("\n".join(["BeginDate,EndDate,kWh", "2024-03-14 00:00,2024-03-15 00:00,12", *lines])) == 12


def test_days_on_rows_with_labels_and_end_times():
    times = ",".join(f"{(n // 2) % 24}:{n % 2 * 30:02d}" for n in range(1, 49))
    lines = [
        f"12,{kind},14/03/2024,{','.join([value] * 48)}," for kind, value in (("GC", "0.5"), ("GG", "0.1"))
    ]
    contents = read(
        "\n".join([f"Customer,Category,date,{times},Row Quality", *lines]), column="GC", unit="kWh"
    )
    assert amounts(contents) == [0.5] * 48 and contents.series["value"].start_s[0] == START.timestamp()


def test_a_year_of_home_assistant_s_energy_export():
    hours = 2000
    rows = [
        ("sensor.t1,grid_consumption,kWh", "0.2"),
        ("sensor.t1_cost,grid_consumption_cost,EUR", "0.05"),
        ("sensor.t2,grid_consumption,kWh", "0.1"),
        ("sensor.out,grid_return,kWh", "0.4"),
        ("sensor.washer_import,device_consumption,kWh", "0.1"),
        (",calculated_consumed_grid,kWh", "0.3"),
    ]
    header = "entity_id,type,unit," + ",".join(f"{START + n * HOUR:%FT%T}.000Z" for n in range(hours))
    text = "\n".join([header, *(",".join([name, *[value] * hours]) for name, value in rows)])
    assert (kwh(text, column="import"), kwh(text, column="export")) == (0.3 * hours, 0.4 * hours)


def test_nem12_channels_corrections_and_quality():
    def day(date, value, count=48, quality="A", updated="20240316000000"):
        return f"300,{date},{','.join([value] * count)},{quality},,,{updated},"

    lines = [
        *(
            "200,NMI1,E1E2Q1,E1,E1,,M1,KWH,30,",
            day(20240314, "9"),
            day(20240314, "0.5", updated="20240320000000"),
        ),
        *(day(20240315, "0.5", quality="V"), "400,1,4,N,,", "400,5,48,F19,,"),
        *("200,NMI1,E1E2Q1,E2,E2,,M1,WH,05,", day(20240314, "10", 288)),
        *("200,NMI1,E1E2Q1,Q1,Q1,,M1,KVARH,30,", day(20240314, "7")),
    ]
    contents = read("\n".join(lines), column="import")
    assert sum(amounts(contents)) == pytest.approx(24 + 22 + 2.88, abs=1e-3)
    assert [end - start for start, end in contents.gaps] == [7200]
    with pytest.raises(InputError, match=r"line 2.*48 values"):
        read("\n".join([lines[0], day(20240314, "1", 96)]))


def test_green_button_follows_its_links():
    def entry(own, body, related="", up=""):
        links = {"self": own, "related": related, "up": up}
        tags = "".join(f'<link rel="{rel}" href="{to}"/>' for rel, to in links.items() if to)
        return f"<entry>{tags}<content>{body}</content></entry>"

    entries = []
    for n, (uom, flow, power, value) in enumerate([(72, 19, 0, 250), (72, 1, -3, 1500000), (169, 1, 0, 77)]):
        reading = "<e:timePeriod><e:duration>900</e:duration><e:start>1710374400</e:start></e:timePeriod>"
        block = f"<e:IntervalBlock><e:IntervalReading>{reading}<e:value>{value}</e:value></e:IntervalReading>"
        kind = f"<e:flowDirection>{flow}</e:flowDirection><e:uom>{uom}</e:uom>"
        kind += f"<e:powerOfTenMultiplier>{power}</e:powerOfTenMultiplier>"
        own = f"UsagePoint/1/MeterReading/{n}"
        entries.insert(
            0, entry(f"{own}/IntervalBlock/1", f"{block}</e:IntervalBlock>", up=f"{own}/IntervalBlock")
        )
        entries.append(entry(own, "<e:MeterReading/>", f"ReadingType/{n}"))
        entries.append(entry(f"ReadingType/{n}", f"<e:ReadingType>{kind}</e:ReadingType>"))
    text = (
        f'<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">{"".join(entries)}</feed>'
    )
    assert (kwh(text, column="import"), kwh(text, column="export")) == (1.5, 0.25)


def test_solaredge_by_meter_with_null_at_night():
    def values(*given):
        return [{"date": f"2024-03-14 0{hour}:00:00", "value": value} for hour, value in enumerate(given)]

    meters = [
        {"type": "Production", "values": values(None, None, 10, 900, None, 800)},
        {"type": "Purchased", "values": values(500, 400, 300, 0, 0, 0)},
    ]
    text = json.dumps({"energyDetails": {"timeUnit": "HOUR", "unit": "Wh", "meters": meters}})
    production = read(text, column="Production")
    assert amounts(production) == [0, 0, 0.01, 0.9, 0.8] and len(production.gaps) == 1
    assert kwh(text, column="import") == 1.2


@pytest.mark.parametrize("layout", ["across", "down", "no header"])
def test_omie_on_a_day_of_100_quarters(layout):
    periods = [f"H{n // 4 + 1}Q{n % 4 + 1}" for n in range(100)]
    spain, prices = "Precio marginal en el sistema español (EUR/MWh)", [f"{n},50" for n in range(100)]
    title = "OMIE - Mercado de electricidad;Fecha Emisión :25/10/2025 - 13:23;;26/10/2025;Precio;;\n\n"
    text = {
        "across": f"{title};{';'.join(periods)};\n{spain};{';'.join(prices)};\n"
        f"Exportación de España a Portugal (MW);{';'.join(['7,0'] * 100)};\n;;;",
        "down": f"{title}Fecha;Periodo;{spain};\n"
        + "".join(f"26/10/2025;{period};{price};\n" for period, price in zip(periods, prices, strict=True)),
        "no header": "MARGINALPDBC;\n"
        + "".join(f"2025;10;26;{n + 1};1.5;{n}.5;\n" for n in range(100))
        + "*",
    }[layout]
    series = read(text, column="Spain").series["value"]
    first_s = datetime(2025, 10, 25, 22, tzinfo=UTC).timestamp()
    assert series.start_s.tolist() == [first_s + 900 * n for n in range(100)]
    assert series.values == pytest.approx([(n + 0.5) / 1000 for n in range(100)])
