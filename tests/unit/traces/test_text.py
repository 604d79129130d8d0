"""Text traces, clean and as people save them."""

import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kvm_mrc.errors import UserError
from kvm_mrc.traces import lines, table

IDS = [7, 0, 2**64 - 1, 2**53 + 1, 7, 10**19]
PAGES = [0x1FFFF, 0, 0xFFFFFFFFFFFFF, 0x1FFFF]
SAMPLES = {
    "ids": ("".join(f"{page}\n" for page in IDS), IDS),
    "hex ids": ("".join(f"{page:#x}\n" for page in IDS), IDS),
    "csv": ("time,op,lbn,size\n" + "".join(f"1.5,2a,{page},512\n" for page in IDS), IDS),
    "msr": ("".join(f"128166372003061629,hm,0,Read,{n},512,1331\n" for n in (9, 0, 9)), [9, 0, 9]),
    "address": ("l 0x1fffff60 1\ns 0xfff 12\nL 0xFFFFFFFFFFFFFFFF 0\nl 0x1ffff000\n", PAGES),
    "lackey": ("I  1fffff60,3\n S 00000fff,8\n L ffffffffffffffff,1\n M 1ffff000,4\n", PAGES),
}
SAVED = {
    "clean": lambda text: text,
    "bom": lambda text: "\ufeff" + text,
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last newline": lambda text: text.rstrip(),
    "ctrl-z": lambda text: text + "\x1a",
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "title": lambda text: "Trace of vm 7, page level\nExported,2024-01-05\n\n" + text,
    "code page": lambda text: ("Mesure d'été\n" + text).encode("cp1252"),
    "blank rows": lambda text: text.replace("\n", "\n\n \n,,,\n"),
    "trailing blanks": lambda text: text.replace("\n", " \t\n"),
    "comments": lambda text: "# made by hand\n" * 300 + text + "# 1,2,3,4\n",
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("sample", SAMPLES)
def test_every_way_of_saving_reads_the_same(read, sample, saved):
    text, pages = SAMPLES[sample]
    assert read(SAVED[saved](text)) == pages


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time;lbn\n1,5;8\n2,5;9\n", {}),
        ("sep=;\ntime;lbn\n1;8\n2;9\n", {}),
        ("Title,,\n,,\ntime,lbn,\n1,8,\n2,9,\n", {}),
        ("time\t LBN \n1\t8\n2\t9\n", {}),
        ("time   page_id\n1 8\n2 9\n", {}),
        ('"note","lbn"\n"a, ""b""","8"\n"c",9\n', {}),
        ("# time, object, size\n1, 8, 5\n2, 9, 5\n", {}),
        ("id,lbn\n1,8\n2,9\n", {}),
        (",lbn\n0,8.0\n1,9.0\n", {}),
        ('lbn\n="8"\n\'9\n', {}),
        ("op,lbn\nr,0x8\nw,0x9\n", {}),
        ("op,address\nr,0x8123\nw,36864\n", {}),
        ("l,0x8123,1\ns,0x9000,1\n", {}),
        ("0x8123\n0x9000\n", {"format_name": "address"}),
        ("time,lbn\n1,8\n\ufefftime,lbn\n2,9\n", {}),
        ("8;\n9;\n", {}),
        ("a,lbn\n8,1\n9,2\n", {"column": "A"}),
        ("a,b\n1,8\n2,9\n", {"column": "2"}),
        ("8 1 0 0\n9  1 0 1\n", {"column": "1"}),
        ("0,8,512,W,0.5\n0,9,512,R,0.6\n", {"column": "2"}),
    ],
)
def test_table_layouts(read, text, options):
    assert read(text, **options) == [8, 9]


def test_thousands_are_read_where_they_cannot_be_fractions(read):
    assert read('a,lbn\n1,"1,234,567"\n1,1.234.567\n1,1\xa0234\n') == [1234567, 1234567, 1234]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("\n \n# nothing\n", "no requests"),
        ("time,lbn\n", "no requests"),
        ("Dear reader,\nthis is prose.\n", "no requests.*ids, csv, address, .*twitter"),
        ("1\n2\n1.2E+07\n", "line 3: .*scientific notation"),
        ("1.2E+07\n1\n2\n", "line 1: .*scientific notation"),
        ("NaN\n1\n2\n", "line 1: .*not a whole number"),
        ("1\r\n\r\n-5\r\n", "line 3: .*not a whole number"),
        ("1\n#N/A\n", "line 2: "),
        ("1\n#####\n", "line 2: "),
        ("1\n2\n1,234\n", "line 3: .*fraction"),
        ("lbn\n1,234\n5,678\n", "line 2: .*fraction"),
        ("1\n1.000\n", "line 2: .*fraction"),
        ("1\n9007199254740992.0\n", "line 2: "),
        (f"1\n{2**64}\n", r"line 2: .*2\^64-1"),
        (f"1\n{9 * 10**19}\n", r"line 2: .*2\^64-1"),
        ("1\n" + "9" * 5000, r"line 2: .*2\^64-1"),
        ("1\n2\n" + "9" * 70_000 + "\n3\n", "line 3 is longer than 64 KiB"),
        ("1\n" * 200_000 + "\x00\x00\n", "line 200001: "),
        ("t,lbn\n1,2\n3,\n", "line 3: the id is empty"),
        ("t,lbn,x\n1,2,3\n1,2,3\n4,5", "line 4: .*fewer cells"),
        ("t,lbn\n1,2\n1,2\n3,5,4\n", "line 4: .*more cells"),
        ('t,lbn\n1,2\n"a,3\n1,2\n', "line 3: a quote is not closed"),
        ("t,lbn\n1,2\nTotal,2\n", "line 3: .*is a total"),
        ("a,b\n1,2\n", "which column.*'a', 'b'.*--column"),
        ("page,lbn\n1,2\n", "which column"),
        ("1,2\n3,4\n", "which column.*a number from 1 to 2"),
        ("l 0x10 1\nl 0x20 1\nl 0xZZ 1\n", "line 3: .*0xZZ"),
        ("l 0xZZ 1\nl 0x10 1\nl 0x20 1\n", "line 1: .*0xZZ"),
        ("I  10,1\n L 20,4\nhello\n", "line 3: .*--log-file"),
    ],
    ids=lambda value: ascii(value[:30]),
)
def test_bad_text_is_refused_with_its_line(read, text, message):
    with pytest.raises(UserError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,b\n1,2\n", {"column": "c"}, "no column 'c'"),
        ("a,b\n1,2\n", {"column": "0"}, "no column '0'"),
        ("a,a\n1,2\n", {"column": "a"}, "more than one column"),
        ("1,2\n", {"format_name": "msr"}, "have 7"),
        ("1,2\n", {"format_name": "ids"}, "line 1: "),
        ("1\n", {"format_name": "lackey"}, "line 1: "),
        ("1\n", {"format_name": "ids", "column": "1"}, "--column is for csv"),
        ("1\n", {"expand": True}, "--expand needs"),
        ("l 0x10 1\n", {"expand": True}, "--expand needs"),
        (f"lbn,size\n1,{2**30 + 1}\n", {"expand": True}, "line 2: .*1 GiB"),
    ],
)
def test_options_that_do_not_fit_the_text(read, text, options, message):
    with pytest.raises(UserError, match=message):
        read(text, **options)


def test_skipped_lines_are_reported(read):
    warnings = []
    assert read('1\n\n*\n2\n# note\n""\n', warn=warnings.append) == [1, 2]
    assert warnings == ["skipped 3 lines that hold no request, from line 3, '*'"]


def test_msr_volumes_stay_apart(read):
    volumes = [("hm", 0), ("hm", 1), ("hm2", 0), ("web", 0)]
    pages = read("".join(f"1,{h},{d},Write,4096,512,1\n" for h, d in volumes) * 5000)
    assert len(set(pages)) == 4
    assert pages == pages[:4] * 5000


@pytest.mark.parametrize(
    ("text", "pages"),
    [
        ("lbn,size\n7,1024\n8,4096\n16,0\n", [0, 1, 1, 2]),
        ("1,hm,0,Read,4095,4098,1\n", [0, 1, 2]),
        (" L 00000ffc,8\nI  00002000,4\n", [0, 1, 2]),
        (f"offset,length\n0,{2**30}\n0,1\n", [*range(2**18), 0]),
    ],
    ids=["sectors", "msr", "lackey", "largest"],
)
def test_expansion_covers_every_page(read, text, pages):
    assert read(text, expand=True) == pages


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    rows=st.lists(
        st.tuples(st.text('ab ,;"\té', max_size=6), st.integers(0, 2**64 - 1)), min_size=1
    ),
    delimiter=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    block_bytes=st.integers(7, 200),
)
def test_whatever_csv_writes_is_read_back(
    read, rows, delimiter, quoting, newline, encoding, block_bytes
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=newline)
    writer.writerows([("time", "note", "lbn"), *((1, *row) for row in rows)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines, "_BLOCK_BYTES", block_bytes)
        assert read(text.getvalue().encode(encoding)) == [page for _, page in rows]


@settings(derandomize=True, deadline=None, max_examples=400)
@given(
    start=st.sampled_from(["", "1\n" * 9, "a,lbn\n" + "1,2\n" * 9, "a lbn\n" + "1 2\n" * 9]),
    rest=st.lists(st.sampled_from([*'12 ,,"\n\n#x;\t', "0x", "lbn", "sum"]), max_size=12),
)
def test_the_bulk_parser_agrees_with_the_line_parser(read, start, rest):
    def outcome():
        try:
            return read(start + "".join(rest))
        except UserError as error:
            return str(error)

    def trust_no_line(self, block):
        parsed = parse_block(self, block)
        parsed.valid[:] = False
        return parsed

    in_bulk, parse_block = outcome(), table.TableRows.parse_block
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table.TableRows, "parse_block", trust_no_line)
        assert outcome() == in_bulk
