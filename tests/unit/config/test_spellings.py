"""Sizes, durations and rules as people type them."""

from pathlib import Path

import click
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kvm_mrc.base.rules import matches_any, rule_for, split_rules, unmatched
from kvm_mrc.base.units import amount_bytes, parse_duration, parse_size
from kvm_mrc.cli.setting_flags import load_settings, setting_flags
from kvm_mrc.config import read_config
from kvm_mrc.config_warnings import doubtful_settings, unmatched_protections
from kvm_mrc.errors import UserError
from kvm_mrc.pool.config import read_pool_config
from kvm_mrc.settings import Settings, checked

CASES = Path(__file__).parent / "cases"
GIB = 1 << 30


@pytest.mark.parametrize(
    ("size", "spellings"),
    [
        (48 * GIB, ["48G", "48 GiB", "48gi", "49152M", "50331648KiB", "48\u00a0G", 48 * GIB]),
        (48 * GIB, ["51539607552", "51_539_607_552 bytes", "51539607552B"]),
        (48 * 10**9, ["48 GB", "48gb", "48000MB", ".048TB", 48e9]),
    ],
)
def test_sizes(size, spellings):
    assert {parse_size(text) for text in spellings} == {size}
    assert {amount_bytes(text, 0) for text in spellings} == {size}


@pytest.mark.parametrize("value", [48, "8192", 2097152, 0.9, "1,5G", "-1G", "0G", True, "4 G B"])
def test_an_amount_that_could_mean_something_else_is_refused(value):
    with pytest.raises(ValueError, match="must be a size"):
        amount_bytes(value, GIB)


def test_durations():
    spellings = [5400, "5400", "5.4e3", "5400s", "90m", "90 min", "1.5h", "1h30m", "1 Hour 30 mins"]
    assert {parse_duration(text) for text in spellings} == {5400}
    assert [parse_duration(text) for text in ("500ms", "2d", "1w")] == [0.5, 172_800, 604_800]
    for value in ("", "h", "1h30", "-1h", "1,5h", "1 month", "nan", "inf", True, "01:30"):
        with pytest.raises(ValueError, match="must be a number, or a duration"):
            parse_duration(value)


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.text("0123456789._,;= %eGiBhmsd*[]\u0663", max_size=12))
def test_any_text_is_read_or_refused_plainly(text):
    for name in ("memory_budget", "long_horizon", "floors", "weights", "trap_budget", "listen"):
        try:
            value, complaint = checked(name, text), "must"
        except ValueError as error:
            complaint = str(error)
        else:
            assert checked(name, value) == value
        assert complaint.startswith("must")


def test_a_flag_takes_what_the_file_takes():
    @click.command()
    @setting_flags("memory_budget", "long_horizon")
    def command(**flags):
        return flags

    flags = command(["--memory-budget", "48 GB", "--long-horizon", "1h"], standalone_mode=False)
    assert flags == read_config(CASES / "gb.toml") | read_config(CASES / "duration.toml")
    assert (amount_bytes(flags["memory_budget"], 0), flags["long_horizon"]) == (48e9, 3600)
    assert amount_bytes(read_config(CASES / "bytes.toml")["memory_budget"], 0) == 48 * GIB


def test_a_setting_in_days_takes_durations_too():
    assert [checked("history_days", value) for value in (7, "7", "1w", "12h")] == [7, 7, 7, 0.5]


def test_entries_with_commas_are_read_as_meant():
    found = Settings(**read_config(CASES / "comma-rules.toml"))
    assert [rule_for(name, found.floors) for name in ("db", "web")] == ["2GiB", "4GiB"]
    assert [rule_for(name, found.weights) for name in ("db", "web")] == ["4", "2"]
    assert all(matches_any(name, found.balance_exclude) for name in ("db", "web", "db,web"))
    assert matches_any("db", found.exclude)
    assert not list(unmatched_protections(found, ["db", "web"]))


@pytest.mark.parametrize(
    ("entry", "rules"),
    [
        ("db=2 GiB web=50%; x=1G,", ["db=2 GiB", "web=50%", "x=1G"]),
        ("db,web=2G", ["db,web=2G"]),
        ("a=b=1G", ["a=b=1G"]),
        ("db=1,5G", ["db=1,5G"]),
        ("db=1,5, web=2", ["db=1,5, web=2"]),
        ("db=4,101=2", ["db=4", "101=2"]),
        ("db = 4 , 101 = 2", ["db = 4", "101 = 2"]),
    ],
)
def test_where_a_rule_ends(entry, rules):
    assert split_rules(entry) == rules


@pytest.mark.parametrize(
    ("key", "entry"),
    [
        ("floors", "db=2048, web=2GiB"),
        ("floors", "db>=2GiB"),
        ("ceilings", "db=2gig, web=2GiB"),
        ("weights", "db=1,5, web=2"),
    ],
)
def test_a_slip_that_leaves_a_valid_rule_loads_with_a_warning(key, entry):
    (warning,) = doubtful_settings(Settings(**{key: checked(key, [entry])}))
    assert f"'{entry}' in {key} is read as one rule" in str(warning)


def test_a_fraction_is_told_to_be_a_percentage():
    with pytest.raises(ValueError, match="such as 90%"):
        checked("memory_budget", 0.9)


def test_one_entry_needs_no_list_and_rules_may_be_a_table():
    assert checked("exclude", "db") == ("db",)
    assert checked("floors", {"db": "2GiB", "*": "50%"}) == ("db=2GiB", "*=50%")


def test_an_entry_that_protects_no_vm_is_named():
    assert unmatched(["a,b", "web-[1,2]", "c, d"], ["a,b", "web-2", "c"]) == ["d"]
    found = Settings(floors=("DB=2G", "web-*=1G"), balance_exclude=("mail",))
    assert [str(warning) for warning in unmatched_protections(found, ["db", "web-1"])] == [
        "'DB' in floors matches no running VM; did you mean 'db'?",
        "'mail' in balance_exclude matches no running VM;"
        " correct the name, unless that VM is only shut off",
    ]


def test_nonsense_gets_a_message_each(caplog):
    with pytest.raises(UserError, match=r"line 2: bad 'listen'.* not a URL: write 127.0.0.1:9877"):
        load_settings(CASES / "accepted-nonsense.toml", {})
    assert "the floor of 'db', 8G, is above its ceiling, 2G" in caplog.text
    assert "memory_budget is 900%" in caplog.text


@pytest.mark.parametrize(
    ("floors", "ceilings", "warnings"),
    [
        (("web-1=8G",), ("web-*=2G",), 1),
        (("*=60%",), ("db=50%",), 1),
        (("db=1G", "*=8G"), ("db=2G",), 0),
        (("db=50%",), ("db=2G",), 0),
    ],
)
def test_a_floor_is_compared_with_the_ceiling_that_applies(floors, ceilings, warnings):
    assert len(list(doubtful_settings(Settings(floors=floors, ceilings=ceilings)))) == warnings


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ((CASES / "unquoted.toml").read_text(), 'add quotes: memory_budget = "48G"'),
        ("balance = apply  # at last", 'add quotes: balance = "apply"'),
        ("listen = 0.0.0.0:9877\n", 'add quotes: listen = "0.0.0.0:9877"'),
        ("floors = [db=2G, web=1G]\n", 'add quotes: floors = ["db=2G", "web=1G"]'),
        ("exclude = [\n  db,\n]\n", "add quotes around any text on that line"),
        ("[tenants.web 1]\n", 'add quotes: [tenants."web 1"]'),
        ("floors = [\n  db=2G,\n]\n", "add quotes around any text on that line"),
        ('floors = [\n  "db=2G"\n  "web=1G"\n]\n', "put a comma between the list's entries"),
        ('exclude = ["db",\nperiod = 5\n', "close the list above it with ]"),
        ('[floors]\nweb-* = "2G"\n', 'add quotes around the pattern: "web-*"'),
        ("floors = {db = 2G}\n", 'as in {"web-*" = "2GiB"}'),
        ("trap_budget = 1,000\n", "write trap_budget = 1000"),
        ("period = 2,5\n", "write period = 2.5"),
        ("guest_statistics = True\n", "write guest_statistics = true"),
        ("long_horizon: 1h\n", 'write long_horizon = "1h"'),
        ("model = \u201clru\u201d\n", 'replace the curly quotes with plain ones (")'),
        ("period = 5\nperiod = 6\n", "so remove one of them"),
        ("[agent]\nperiod = 5\n", "remove the [agent] heading, as this file has no sections"),
    ],
)
def test_a_slip_in_the_syntax_is_told_how_to_mend(tmp_path, text, remedy):
    (tmp_path / "config.toml").write_text(text)
    with pytest.raises(UserError) as refusal:
        read_config(tmp_path / "config.toml")
    assert str(refusal.value).endswith(remedy)


def test_a_tenant_with_dots_in_its_name_is_told_to_add_quotes():
    with pytest.raises(UserError, match=r'add quotes: \[tenants\."web\.example\.com"\]'):
        read_pool_config(CASES / "dotted-tenant.pool.toml")
