"""Each date of `daily` is the result as of that date."""

import duckdb
import pytest

import forme_sql
from forme_sql import FormeError
from tests.nightly import live


@pytest.fixture
def database(duck):
    live.load(duck, live.make_tables(early=0.05), 99)
    return duck


def headlines_as_of(spec, database, day):
    try:
        estimates = forme_sql.analyze(spec, database, as_of=day).estimates
    except FormeError:
        return []
    return [row for row in estimates if row.headline]


@pytest.mark.slow
@pytest.mark.parametrize("design", live.DESIGNS)
def test_every_design(database, design):
    spec = live.spec(design)
    result = forme_sql.analyze(spec, database, daily=True)
    live.assert_same(result, forme_sql.analyze(spec, database))
    assert list(result.daily)[-9:] == [str(live.night(n)) for n in range(2, 11)]
    for day in map(str, map(live.night, (1, 2, 5, 6, 10))):
        live.assert_same_rows(result.daily.get(day, []), headlines_as_of(spec, database, day))


@pytest.mark.parametrize("time", ["timezone('UTC', ts)", "ts::DATE"])
def test_dates_are_those_of_the_experiments_zone(duck, time):
    live.load(duck, live.make_tables(), 99, time)
    spec = live.spec(timezone="Europe/Paris", metrics=live.WINDOWED, inference="normal")
    daily = forme_sql.analyze(spec, duck, daily=True, as_of=live.night(8)).daily
    assert max(daily) == str(live.night(8))
    for day in map(str, map(live.night, (4, 7))):
        live.assert_same_rows(daily[day], headlines_as_of(spec, duck, day))


def test_an_earlier_date_has_the_look_back_of_a_unit_that_is_left_out_later(duck):
    live.load(duck, live.make_tables(), 99)
    duck.execute("UPDATE exposures SET ts = '2026-03-20' WHERE id IN ('u1', 'u2')")
    conflict = "SELECT * REPLACE (IF(arm = 'C', 'T', 'C') AS arm, '2026-03-31' AS ts)"
    duck.execute(f"INSERT INTO exposures {conflict} FROM exposures WHERE id IN ('u1', 'u2')")
    spec, day = live.spec(metrics={"m": "AVG(visits.pages)"}), str(live.night(4))
    daily = forme_sql.analyze(spec, duck, daily=True).daily
    live.assert_same_rows(daily[day], headlines_as_of(spec, duck, day))


def test_the_events_are_read_once_for_the_json_the_report_and_the_table(database):
    spec = live.spec(metrics={"basket": live.METRICS["basket"]}, lookback=None, covariates=[])
    result = forme_sql.analyze(spec, database, daily=True, write="r")
    assert result.query.sql.count("FROM orders") == 1
    rows = [row for row in result.to_dict()["daily"] if row["scale"] == "absolute"]
    expected = [(row["as_of"], row["estimate"]) for row in rows]
    assert len(expected) == 10
    # An earlier run replaces its own dates, and leaves the later ones.
    forme_sql.analyze(spec, database, daily=True, write="r", as_of=live.night(4))
    stored = "SELECT as_of::TEXT, estimate FROM r_daily WHERE scale = 'absolute' ORDER BY 1"
    live.assert_same_rows(database.sql(stored).fetchall(), expected)
    section = result.to_html().split('id="by-date"')[1].split("</section>")[0]
    assert 'aria-label="Lift in basket by date"' in section
    assert ">2026-04-02<" in section


@pytest.mark.parametrize(
    ("keys", "fix"),
    [
        ({"start": None, "end": None, "lookback": None}, "`start`"),
        ({"start": "2024-01-01"}, "366 dates"),
    ],
)
def test_what_daily_results_cannot_do_is_refused(keys, fix):
    with duckdb.connect() as empty, pytest.raises(FormeError, match=fix):
        forme_sql.analyze(live.spec(**keys), empty, daily=True)
