import argparse
import inspect
import io
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import epijax as ej
from epijax.cli import _data, _read
from epijax.cli._main import build_parser, main

LONG = "Day;Region;New\n13.03.2020;North;1\n13.03.2020;South side;2\n15.03.2020;North;-3\n"
LONG += "16.03.2020;North;1.234,5\n"
ROOT = Path(ej.__file__).parents[1]


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, content=LONG):
        Path("cases.csv").write_text(content, encoding="utf-8")
        return main(shlex.split(command)), *capsys.readouterr()

    return run


def test_csv_is_the_table_as_understood(run):
    status, out, err = run("read cases.csv --column cases=new --where region=North --csv")
    assert (status, err) == (0, "")
    assert out == "date,cases\n2020-03-13,1\n2020-03-14,\n2020-03-15,-3\n2020-03-16,1234.5\n"


def test_csv_shows_windows_that_vary(run):
    _, out, _ = run("read cases.csv --to-counts --csv", "day,y\n1,10\n2,18\n4,40\n")
    assert out == "time,y,y (period)\n1,,\n2,8,1\n3,,\n4,22,2\n"


def test_names_stay_text_in_a_spreadsheet(run):
    content = "day,@region,=1+1\n1,-2+3,-0.5\n1,+x,2\n"
    _, out, _ = run("read cases.csv --split @region --csv", content)
    assert out == "'@region,time,'=1+1\n'+x,1,2\n'-2+3,1,-0.5\n"


def test_a_bundled_data_set_takes_flags(run):
    status, out, _ = run("read boarding-school --column y=in_bed --end 1978-01-23 --constant k=2")
    assert status == 0
    for line in ("y: 2 values", "population (constant): 763", "k (constant): 2", "1978-01-23  8"):
        assert line in out


def test_standard_input(run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"t,y\n0,5\n")))
    assert run("read - --csv") == (0, "time,y\n0,5\n", "")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("read cases.csv", "--where Region=North; or add them up with --sum-over Region"),
        ("read absent.csv", "absent.csv: No such file"),
        ("read .", "Is a directory"),
        ("read boarding_schol", "Did you mean `boarding_school`?"),
        ("read cases.csv --column y=a --column y=b", "--column is given twice for `y`"),
    ],
)
def test_a_mistake_gets_one_line(run, command, message):
    status, out, err = run(command)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert err.startswith("epijax: error: ") and message in err


def test_a_warning_is_one_plain_line_and_its_flag_works(run):
    content = "day,y\n1,X\n2,-\n3,0\n"
    status, _, err = run("read cases.csv", content)
    assert (status, err.count("\n")) == (0, 1)
    assert err.startswith("epijax: warning: cases.csv: Row 2 of `y` has `X`, one of 2 values")
    flags = err[err.index("--missing") : err.index(" confirms")]
    assert run(f"read cases.csv {flags}", content)[::2] == (0, "")


def test_split_is_offered_only_by_commands_that_take_it(run):
    assert "--strata Region or --split Region" in run("read cases.csv")[2]
    status, _, err = run("identify sir cases.csv")
    assert status == 1 and "--strata Region." in err and "split" not in err


def test_a_wrong_flag_has_argparse_status(run):
    status, _, err = run("read cases.csv --where North")
    assert status == 2 and "needs a name, then `=`" in err


def test_the_flags_mirror_read_data():
    parser = argparse.ArgumentParser()
    _data.add_data_arguments(parser, split=True)
    flags = vars(parser.parse_args(["cases.csv"])).keys() - {"data"}
    assert flags == inspect.signature(ej.read_data).parameters.keys() - {"source", "return_errors"}


def test_the_examples_parse():
    for line in _read.EXAMPLES.strip().splitlines():
        assert build_parser().parse_args(shlex.split(line.split(" > ")[0])[1:]).command == "read"


def test_help_and_version_import_nothing_heavy():
    code = (
        "import sys; from epijax.cli._main import main; main(['--version']); main(['--help']);"
        "print({'jax', 'numpy', 'pandas'} & sys.modules.keys())"
    )
    out = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert out.startswith(f"epijax {ej.__version__}\n")
    assert "examples:\n  epijax " in out and out.endswith("set()\n")


def test_a_closed_pipe_is_quiet():
    command = [sys.executable, "-m", "epijax", "read", "boarding_school", "--csv"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=ROOT, **pipes) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


@pytest.mark.parametrize(
    ("content", "flags", "last_row"),
    [
        ("day;y\n1;4\n2;-\n", "--zeros=-", "2,0"),
        ("day,age,y\n1,old,4\n1,young,6\n1,All,10\n", "--subtotals drop", "1,10"),
        ("week_start,y\n2021-03-01,4\n2021-03-08,6\n", "--dated-by start", "2021-03-14,6"),
        (
            "from,to,y\n2021-03-01,2021-03-07,4\n2021-03-08,2021-03-14,6\n",
            "--time to",
            "2021-03-14,6",
        ),
    ],
)
def test_the_flag_in_a_hint_gives_what_the_file_means(run, content, flags, last_row):
    command = "read cases.csv" + (" --sum-over age" if "age" in content else "")
    status, _, err = run(command, content)
    assert status == 1 and flags in err
    status, out, err = run(f"{command} {flags} --csv", content)
    assert (status, out.splitlines()[-1], err) == (0, last_row, "")
