"""Car parks in closed loop, judged on the simulated cars. Expected figures are worked out by hand."""

import numpy as np
import pytest
from pytest import approx

from ems.control.orders import ForceOutlet, GiveEnergy, RunBattery
from simulators.faults import Fault
from tests.cars.park import CHEAP_NIGHTS, FLAT, Park, at, car, daily

ONE_PHASE = "phases = 1\nmax_a = 16\n"  # 3.68 kW
COMMUTER = car(18, 31, 11, driver="a")


async def test_a_car_that_always_stays_the_night_waits_for_it_and_a_stranger_does_not():
    known = await Park("count = 1", [*daily(28, COMMUTER), COMMUTER], CHEAP_NIGHTS, 17).until(20)
    assert known.chargers[0].state == "waiting"
    assert at(22) < known.chargers[0].finish_s < at(23.5)  # 11 kWh take an hour
    await known.until(31.5)
    (session,) = known.ended
    assert (session.delivered_kwh, session.cost) == (approx(11), approx(1.1, abs=0.02))
    assert known.building.totals.cost == approx(session.cost, abs=0.01)
    stranger = await Park("count = 1", [COMMUTER], CHEAP_NIGHTS, 17).until(20)
    assert stranger.delivered_kwh[0] == approx(11)


@pytest.mark.parametrize(("true_h", "kwh_by_22"), [(31, 0), (20, 11)])
async def test_a_stated_time_is_believed_as_far_as_such_statements_have_held(true_h, kwh_by_22):
    past = daily(28, car(18, true_h, 11, stated_h=31))
    park = await Park("count = 1", [*past, car(18, 31, 11, stated_h=31)], CHEAP_NIGHTS, 17).until(22)
    assert park.delivered_kwh[0] == approx(kwh_by_22, abs=0.1)


async def test_under_a_limit_the_car_that_leaves_first_goes_first_and_equal_shares_fall_short():
    cars = [car(8, 10, 7, 10, 7), car(8, 18, 14, 18, 14)]
    tables = f"{FLAT}[grid]\nphases = 1\nimport_limit_w = 3680"
    ours, rule = [
        await Park(
            f"count = 2\n{ONE_PHASE}min_a = 0", [*daily(9, *cars), *cars], tables, strategy=strategy
        ).until(18)
        for strategy in ("mpc", "rule")
    ]
    assert (ours.delivered_kwh, rule.delivered_kwh) == (
        approx([7, 14], abs=0.01),
        approx([3.68, 14], abs=0.01),
    )


async def test_a_car_that_is_left_a_trickle_is_not_taken_for_full():
    cars = [car(8, 11.5, 8, 11.5, 8), car(8.5, 9.5, 3.68, 9.5, 3.68)]
    tables = f"{FLAT}[grid]\nphases = 1\nimport_limit_w = 3750"
    park = await Park(f"count = 2\n{ONE_PHASE}min_a = 0", [*daily(9, *cars), *cars], tables).until(11.5)
    assert any(0 < offers_a[0] < 0.5 for offers_a in park.offers_a)
    assert park.delivered_kwh == approx([8, 3.68], abs=0.05)


async def test_it_expects_the_cars_that_have_not_come_yet():
    """By price alone the early car would wait for noon, when the late one needs the whole connection."""
    cars = [car(8, 16, 11, 16, 11), car(12, 16, 14, 16, 14)]
    noon = FLAT.replace("}]", "}, { from = '12:00', to = '16:00', per_kwh = 0.1 }]")
    tables = f"{noon}[grid]\nphases = 1\nimport_limit_w = 3680"
    park = await Park(f"count = 2\n{ONE_PHASE}", [*daily(14, *cars), *cars], tables).until(16)
    assert park.delivered_kwh.sum() == approx(25, abs=0.5)


@pytest.mark.parametrize("strategy", ["mpc", "rule"])
async def test_too_many_cars_take_long_turns_at_the_least_current_or_more_and_none_starves(strategy):
    cars = [car(8, 16, kwh) for kwh in (60, 60, 60, 60, 9)]
    tables = f"{FLAT}[grid]\nphases = 1\nlimit_a = 16"
    park = await Park(f"count = 5\n{ONE_PHASE}", cars, tables, strategy=strategy).until(15.9)
    offers_a = np.array(park.offers_a)
    assert ((offers_a == 0) | (offers_a >= 6)).all()
    assert offers_a.sum(axis=1).max() <= 16 + 1e-6
    assert park.delivered_kwh.sum() > 0.9 * 3.68 * 7.9
    assert park.delivered_kwh.min() > 0.4 * park.delivered_kwh.mean()
    assert (np.diff((offers_a > 0) * 1, axis=0) > 0).sum(axis=0).max() <= 16  # two starts an hour


async def test_single_phase_cars_are_learned_and_packed_onto_their_own_phases():
    chargers = "".join(
        f"[[car_park.charger]]\nname = 'c{n}'\nphases = {its}\n"
        for n, its in enumerate(([1, 2, 3], [2, 3, 1], [3, 1, 2]))
    )
    tables = f"{FLAT}[grid]\nlimit_a = 16\n[simulation]\none_phase_cars = 1.0"
    park = await Park(f"count = 3\n{chargers}", [car(8, 16, 40)] * 3, tables).until(9)
    assert park.currents_a[-1] == approx([16, 16, 16])
    assert np.max(park.currents_a) <= 16 + 1e-6
    assert [charger.phases for charger in park.chargers] == [1, 1, 1]


async def test_what_a_tapering_or_late_car_leaves_is_passed_on():
    tables = f"{FLAT}[grid]\nphases = 1\nlimit_a = 32\n[simulation]\ntapering_cars = 1.0\nlate_starts = 0.5"
    cars = [car(8, 20, 3), car(8, 20, 4), car(8, 20, 90)]
    park = await Park("count = 3\nphases = 1\nmax_a = 32", cars, tables, strategy="rule").until(10)
    before_kwh = park.delivered_kwh.sum()
    await park.until(13)
    assert park.delivered_kwh[:2] == approx([3, 4])
    assert park.delivered_kwh.sum() - before_kwh > 0.95 * 3 * 7.36


async def test_a_sudden_load_cuts_just_enough_and_a_silent_charger_is_counted_in_full():
    park = await Park(
        "count = 3", [car(8, 20, 200)] * 3, f"{FLAT}[grid]\nlimit_a = 48", strategy="rule"
    ).until(8.3)
    surge = Fault(kind="surge", names=("grid",), value=12 * 690.0)
    park.building.strike(surge)
    await park.until(8.31)
    assert park.truth.offered_a == approx([12, 12, 12], abs=0.2)
    park.building.lift(surge)
    park.building.strike(Fault(kind="silent", names=("park-01",)))
    park.building.strike(Fault(kind="stuck", names=("park-01",)))
    await park.until(9)
    assert park.chargers[0].state == "offline"
    assert 12 <= park.truth.offered_a[1:].sum() <= 48 - 16


async def test_a_charger_that_ignores_its_limit_raises_an_alarm_and_the_others_make_room():
    park = Park("count = 2", [car(8, 20, 200)] * 2, f"{FLAT}[grid]\nlimit_a = 24", strategy="rule")
    park.building.strike(Fault(kind="stuck", names=("park-01",)))
    await park.until(9)
    assert park.truth.offered_a == approx([16, 8], abs=0.2)
    assert "park-01 draws more" in park.alarms.active["stuck:park"].message


async def test_this_much_by_then_and_charge_now():
    cars = [*daily(28, COMMUTER._replace(energy_kwh=30)), car(18, 31, 30, driver="a")]
    park = await Park("count = 1", cars, CHEAP_NIGHTS, 17).until(19)
    before_kwh = park.delivered_kwh[0]
    park.order(GiveEnergy(id="a", from_s=at(19), until_s=at(20.5), target="park-01", energy_kwh=8))
    await park.until(20.5)
    assert 8 <= park.delivered_kwh[0] - before_kwh + 0.02 < 10
    await park.until(21)
    assert park.truth.power_w == 0
    park.order(ForceOutlet(id="b", from_s=at(21), until_s=at(22), target="park-01", on=True))
    assert (await park.until(21.1)).truth.power_w == 11040


@pytest.mark.parametrize("strategy", ["mpc", "rule"])
async def test_a_home_charges_on_spare_sun_alone(strategy):
    sun_w = np.zeros(24)
    sun_w[10:14] = 1000, 3000, 3000, 1000  # under the 1380 W of 6 A, and then over it
    tables = f"{FLAT}[grid]\nphases = 1\n[[pv]]\nname = 'roof'\nseries.file = 'unread.csv'"
    park = Park(
        f"count = 1\n{ONE_PHASE}solar_only = true", [car(8, 20, 30)], tables, strategy=strategy, pv_w=sun_w
    )
    await park.until(20)
    assert park.delivered_kwh[0] == approx(6, abs=0.4)
    assert park.building.totals.cost < 0.2 * 0.15


async def test_a_restart_keeps_a_session_and_a_stop_leaves_the_fallbacks():
    park = await Park("count = 3", [car(8, 20, 200)], f"{FLAT}[grid]\nlimit_a = 32").until(9)
    after = Park("count = 3", [], f"{FLAT}[grid]\nlimit_a = 32", start_h=9)
    after.cycle.restore(park.cycle.memory())
    await after.cycle.control(await park.plant.sense())
    assert after.chargers[0][5:7] == (at(8), approx(park.delivered_kwh[0]))
    await park.plant.release()
    assert park.truth.offered_a.tolist() == [8, 8, 0]  # half of the fuse has no room for a third 6 A


async def test_a_dimming_contact_caps_cars_and_batteries_together_with_spare_sun_on_top():
    tables = f"""{FLAT}
        [[link]]
        name = "sim"
        driver = "simulated"
        [dimming]
        contact = {{ link = "sim", name = "dimming" }}
        [[pv]]
        name = "roof"
        series.file = "unread.csv"
        [[load]]
        name = "house"
        generated = {{ profile = "constant", mean_w = 1000 }}
        [[battery]]
        name = "bank"
        capacity_wh = 20000
        soc = 0.5
    """
    park = Park("count = 2", [car(8, 20, 200)] * 2, tables, pv_w=np.where(np.arange(24) == 10, 4000.0, 0.0))
    park.order(RunBattery(id="b", from_s=at(8), until_s=at(20), target="bank", charge=True))
    assert (await park.until(8.4)).building.grid_w > 22000
    park.building.strike(dimming := Fault(kind="dimming", names=("grid",)))
    assert (await park.until(8.41)).building.grid_w == approx(1000 + 4200, abs=80)
    assert (await park.until(10.4)).building.grid_w == approx(4200, abs=80)
    park.building.lift(dimming)
    assert (await park.until(10.45)).building.grid_w > 19000
