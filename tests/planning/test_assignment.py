import hashlib
import logging
from collections import Counter
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import forme_sql
from forme_sql import FormeError, assign
from forme_sql.planning.assignment_sql import assignment_sql
from forme_sql.sql.dialects import dialect_names
from tests.data import CROSSOVER, RERANDOMIZED, make_log, make_spec
from tests.planning.assignment_suite import TestAssignment, split  # noqa: F401
from tests.warehouses.engines import DuckDBEngine

IDS = range(20_000)


@pytest.fixture
def engine(duck):
    return DuckDBEngine(duck)


@pytest.mark.parametrize(
    ("unit", "digits", "group"),
    [
        (1, "7bf68c79", "TC"),
        (2, "91634143", "TC"),
        (3, "da0764c2", "TT"),
        (4, "ad6438af", "TT"),
        (7, "60121c46", "TC"),
        (-5, "48096ced", "CT"),
        (9007199254740993, "655468c6", "TC"),
        ("alice", "994a016b", "TC"),
        ("007", "a4cc7c60", "TT"),
        ("Zoë", "1f6cab34", "CT"),
        ("用户", "b2f1f9ac", "TT"),
        ("🙂", "2989c1ff", "CT"),
    ],
)
def test_assignments_never_change(unit, digits, group):
    """The digits are md5sum's, of `checkout:ID`. The ranges end at 0.1, 0.3 and 0.6 of 2^32."""
    assert hashlib.md5(f"checkout:{unit}".encode()).hexdigest().startswith(digits)
    assert assign(split({"TT": 0.4, "CC": 0.1, "TC": 0.3, "CT": 0.2}), unit) == group


def test_groups_get_their_shares():
    groups = assign(split({"CC": 0.7, "CT": 0.2, "TC": 0.09, "TT": 0.01}), IDS)
    counts = [groups.count(group) for group in RERANDOMIZED]
    assert stats.chisquare(counts, np.array([0.7, 0.2, 0.09, 0.01]) * len(IDS)).pvalue > 0.01


def test_two_salts_agree_as_often_as_two_coins():
    spec = split({"C": 0.5, "T": 0.5})
    by_salt = np.array([assign(spec, range(1_000), salt=f"v{i}") for i in range(51)])
    agreements = (by_salt[1:] == by_salt[:-1]).sum(axis=1)
    assert stats.kstest(agreements, stats.norm(500, 250**0.5).cdf).pvalue > 0.01


@given(st.integers(1, 99), st.integers(1, 99), st.permutations(RERANDOMIZED))
def test_a_rerandomized_stage_moves_no_earlier_variant(early, late, order):
    one, two = ({"C": share / 100, "T": 1 - share / 100} for share in (early, late))
    before, after = split(one), split({g: one[g[0]] * two[g[1]] for g in order})
    assert assign(after, range(300), period=1) == assign(before, range(300), period=1)


def test_a_third_stage_keeps_a_crossover_and_is_independent_of_it():
    longer = split(dict.fromkeys(["TCT", "CTC", "CTT", "TCC"], 0.25))
    groups = assign(longer, IDS)
    assert [group[:2] for group in groups] == assign(split({"TC": 0.5, "CT": 0.5}), IDS)
    assert stats.chisquare(list(Counter(groups).values())).pvalue > 0.01


def test_an_id_is_the_same_in_any_type():
    spec, ids = split(dict.fromkeys("ABCDEFGHIJ", 0.1)), range(50)
    expected = assign(spec, [str(i) for i in ids])
    assert len(set(expected)) > 5
    for same in (ids, np.arange(50), pd.Series(ids, dtype=float), pa.array(ids), map(Decimal, ids)):
        assert assign(spec, same) == expected
    uuids = [UUID(int=i) for i in ids]
    assert assign(spec, uuids) == assign(spec, map(str, uuids))


@pytest.mark.parametrize(
    "unit", [None, "", float("nan"), 1.5, 2.0**53, True, b"7", "\ud800", pd.NA, Decimal("NaN")]
)
def test_what_is_no_id_is_refused(unit):
    with pytest.raises(FormeError, match="is not a unit's id"):
        assign(split({"C": 0.5, "T": 0.5}), unit)


@pytest.mark.parametrize(
    ("spec", "arguments", "message"),
    [
        (split({"C": 0.5, "T": 0.4}), {}, "add up to 0.9"),
        (split({"C": 1}), {}, "two or more groups"),
        (split({"C": 0.5, "T": 0.5}), {"period": 2}, "not an experiment period. Name one of '1'"),
        (split({"C": 0.5, "T": 0.5}), {"salt": ""}, "not plain text"),
        (split({"C": 0.5, "T": 0.5}), {"units": pd.DataFrame({"id": [1]})}, "one column"),
        ("no such file.yml", {}, "no such file.yml"),
    ],
)
def test_an_impossible_request_is_refused(spec, arguments, message):
    with pytest.raises(FormeError, match=message):
        assign(spec, **{"units": 1} | arguments)


def test_a_file_is_read_again_when_it_changes_and_should_have_a_name(tmp_path, caplog):
    path, spec = tmp_path / "trial.yml", split({"C": 0.5, "T": 0.5})
    path.write_text(yaml.safe_dump(spec))
    with caplog.at_level(logging.WARNING):
        assert assign(path, range(50)) == assign(spec, range(50))
        assert not caplog.text
        path.write_text(yaml.safe_dump(spec | {"name": None}).replace("name: null\n", ""))
        assert assign(path, range(50)) == assign(spec, range(50), salt="trial")
    assert "no `name`, so the salt is 'trial'" in caplog.text


@pytest.mark.parametrize(
    ("groups", "columns"),
    [
        (CROSSOVER, {"group": "Test Group", "unit": "uid"}),
        (RERANDOMIZED, {"variant": "arm", "period": "week"}),
        (["CC", "TT"], {"variant": "arm"}),
    ],
)
def test_the_output_is_a_valid_assignments_table(duck, groups, columns):
    events, _ = make_log()
    duck.from_df(events).create("events")
    spec = make_spec(groups, assignments={"table": "assignments"} | columns)
    duck.execute(f"CREATE TABLE assignments AS {assignment_sql(spec, connection=duck)}")
    result = forme_sql.analyze(spec, duck)
    assert result.units.by_group == Counter(assign(spec, events.user_id.unique()))
    assert not result.units.excluded


def test_ids_in_a_file_stay_as_they_are_spelled(duck, tmp_path):
    ids = [f"{i:04}" for i in range(60)]
    (tmp_path / "e.csv").write_text("id,bot\n" + "".join(f"{i},0\n{i}x,1\n" for i in ids))
    spec = split({"C": 0.5, "T": 0.5}, file=str(tmp_path / "e.csv"), where="bot = 0")
    found = duck.execute(assignment_sql(spec)).fetchall()
    assert sorted(found) == list(zip(ids, assign(spec, ids), strict=True))


@pytest.mark.parametrize("dialect", dialect_names())
def test_every_dialect_hashes_with_md5_and_reads_the_table_given(dialect):
    spec = split({"C": 0.5, "T": 0.5}, table="events", where="bot = 0")
    sql = assignment_sql(spec, dialect, table="crm.users")
    assert "MD5(" in sql and "FROM crm.users" in sql and "bot" not in sql.lower()


def test_one_variant_cannot_stand_for_a_swap():
    with pytest.raises(FormeError, match="the groups swap variants"):
        assignment_sql(make_spec(assignments={"table": "a", "variant": "arm"}))
