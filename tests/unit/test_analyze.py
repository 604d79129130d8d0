"""`kvm-mrc analyze` as a user runs it."""

import contextlib
import gzip
import json
import os
import pty
import subprocess
import sys

import pytest

from kvm_mrc.cli.main import main

# Three pages in a loop, three times: every reference misses until all three fit.
LOOP = "1\n2\n3\n" * 3
COMMAND = [sys.executable, "-m", "kvm_mrc", "analyze"]


@pytest.fixture
def analyze(tmp_path, monkeypatch, capfd):
    """Return a function that runs the command and gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "loop").write_text(LOOP)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["kvm-mrc", "analyze", *arguments])
        status = 0
        try:
            main()
        except SystemExit as stop:
            status = stop.code
        return status, *capfd.readouterr()

    return run


def test_json(analyze):
    status, output, errors = analyze("loop", "--json")

    assert (status, errors) == (0, "")
    assert json.loads(output) == {
        "model": "aet",
        "references": 9,
        "distinct_pages": 3,
        "sampling_rate": 1,
        "sizes_pages": [1, 2, 3],
        "miss_ratio": [1, 1, 1 / 3],
        "read_as": "one id a line, with no header: column 1 holds ids; each request is one page",
    }


def test_csv_beside_lru(analyze):
    assert analyze("loop", "--csv", "--compare", "--sizes", "2")[1].splitlines() == [
        "size_pages,miss_ratio,miss_ratio_aet,miss_ratio_lru",
        "2,1.0,1.0,1.0",
    ]


def test_sizes_keep_their_order_and_take_units(analyze):
    output = analyze("loop", "--json", "--sizes", "7, 512MiB,1.5g,1MB,8192B,2")[1]
    assert json.loads(output)["sizes_pages"] == [7, 131072, 393216, 244, 2, 2]


def test_chart_and_table(analyze):
    output = analyze("loop", "--compare")[1]

    assert output.startswith("loop: 9 references to 3 pages\n")
    assert "3 12.0 KiB 0.3333 0.3333" in " ".join(output.split())


@pytest.mark.parametrize(("name", "mark"), [("c.png", b"\x89PNG"), ("c.SVG", b"<svg")])
def test_plot_takes_any_title(analyze, tmp_path, name, mark):
    (tmp_path / "$\\x$ 日本").write_text(LOOP)

    assert analyze("$\\x$ 日本", "--plot", name)[::2] == (0, "")
    assert mark in (tmp_path / name).read_bytes()


def test_plot_without_matplotlib(analyze, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "python3-matplotlib" in analyze("loop", "--plot", "c.png")[2]


def test_skipped_lines_go_to_standard_error(analyze, tmp_path):
    (tmp_path / "marked").write_text("1\n*\x0b\n1\n")
    _, output, errors = analyze("marked", "--json")

    assert json.loads(output)["references"] == 2
    assert errors == "kvm-mrc: marked: skipped a line that holds no request: line 2, '*\\x0b'\n"


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("absent", 1, "cannot open absent: No such file"),
        (".", 1, "Is a directory"),
        ("loop --format u64", 1, "loop: cut short"),
        ("loop --plot c.jpg", 1, ".png or .svg"),
        ("loop --plot absent/c.png", 1, "no such directory"),
        ("loop --json --csv", 2, "not both"),
        ("loop --sizes 1,,2", 2, "neither"),
        ("loop --sizes 1.5", 2, "neither"),
        ("loop --sizes 1KiB", 2, "less than one page"),
        ("loop --samples 0", 2, "--samples"),
        ("recording --samples 5", 2, "not for recordings"),
    ],
)
def test_failures_are_one_line(analyze, tmp_path, arguments, status, message):
    (tmp_path / "recording").write_bytes(gzip.compress(b"KVMMRC\r\n"))
    exit_status, output, errors = analyze(*arguments.split())

    assert (exit_status, output, errors.count("\n")) == (status, "", 1)
    assert message in errors


def test_a_compressed_pipe():
    result = subprocess.run(
        [*COMMAND, "-", "--json"], input=gzip.compress(LOOP.encode()), capture_output=True
    )
    assert json.loads(result.stdout)["references"] == 9


def test_an_endless_line_is_refused_before_it_ends():
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([*COMMAND, "-"], **pipes) as job:
        with pytest.raises(BrokenPipeError):
            job.stdin.writelines([b"1" * 2**16] * 1000)
        assert b"line 1 is longer" in job.stderr.read()


def test_a_terminal_gets_a_progress_bar(tmp_path):
    (tmp_path / "loop").write_text(LOOP)
    screen, terminal = pty.openpty()
    with subprocess.Popen(
        [*COMMAND, tmp_path / "loop", "--json"],
        stdout=subprocess.PIPE,
        stderr=terminal,
        env={**os.environ, "TERM": "xterm"},
    ) as job:
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):  # How a terminal reports its end.
            while data := os.read(screen, 4096):
                shown += data
        os.close(screen)

        assert b"18/18 bytes" in shown
        assert json.loads(job.stdout.read())["references"] == 9
