"""What all commands share, and the commands that fit nothing."""

import os
import shlex
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import epijax as ej
from epijax.cli._cache import prune
from epijax.cli._main import COMMANDS, build_parser, main

RATE = "lambda t, x, p: p.gamma"
FIT = ["fit", "model.py", "boarding_school", "--out", "out"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())


def python(code, **variables):
    about_caches = "EPIJAX_CACHE", "JAX_COMPILATION_CACHE", "JAX_PERSISTENT_CACHE"
    env = {k: v for k, v in os.environ.items() if not k.startswith(about_caches)}
    env |= {"PYTHONPATH": str(Path(ej.__file__).parents[1]), **variables}
    return subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)


@pytest.mark.parametrize("command", COMMANDS)
def test_each_example_parses(command):
    examples = import_module(COMMANDS[command]).EXAMPLES.replace("\\\n", "").strip().splitlines()
    for line in examples:
        words = shlex.split(line.partition(" > ")[0])
        assert build_parser().parse_args(words[1:]).command == command


def test_help_imports_nothing_heavy():
    done = python(
        "import sys; from epijax.cli._main import COMMANDS, main\n"
        "assert not any(main([command, '--help']) for command in COMMANDS)\n"
        "assert not {'jax', 'numpy', 'pandas'} & {*sys.modules}"
    )
    assert (done.returncode, done.stderr) == (0, "")


def test_models_are_listed_and_described(capsys):
    assert main(["models"]) == 0
    listed = capsys.readouterr().out
    assert all(f"  {name}\n" in listed for name in [*ej.models.__all__, *ej.datasets.__all__])
    assert main(["models", "random-walk-seir"]) == 0
    assert "every=7.0" in capsys.readouterr().out
    assert main(["models", "sier"]) == 1
    assert "Did you mean" in capsys.readouterr().err


def test_a_new_file_replaces_nothing_unasked():
    Path("model.py").write_text("mine")
    assert main(["new"]) == 1
    assert Path("model.py").read_text() == "mine"
    assert main(["new", "--overwrite"]) == 0
    assert "def model(data)" in Path("model.py").read_text()


def test_a_new_file_fits_and_its_fit_can_be_reported_again(capsys):
    assert main(["new"]) == 0
    assert main([*FIT, "--no-report", "--fix", "dispersion=0.1"]) == 0
    assert sorted(os.listdir("out")) == ["fit.nc", "summary.csv"]
    assert main(["report", "out/fit.nc", "--model", "model.py", "--fix", "dispersion=0.2"]) == 1
    assert "as in: epijax fit model.py" in capsys.readouterr().err
    assert main(["report", "out/fit.nc", "--scale", "beta=0.5"]) == 1
    assert "--scale needs --model" in capsys.readouterr().err
    Path("titles.csv").write_text("name,title\nbeta,Transmission\n")
    assert main(["report", "out/fit.nc", "--title", "Week 12", "--titles", "titles.csv"]) == 0
    page = Path("out/report.html").read_text("utf-8")
    assert "<h1>Week 12</h1>" in page and "<figcaption>Transmission<" in page
    assert main(["report", "out/fit.nc"]) == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (RATE, "lambda t, x, p p.gamma", "SyntaxError"),
        ("import numpyro\n", "import numpyr\n", "No module named 'numpyr'"),
        ("import numpyro\n", "raise SystemExit(0)\n", "The file exits"),
        ('params["gamma"])', 'params["gama"])', "KeyError: 'gama'"),
        (RATE, f"{RATE} if t < 5 else 1.0", "jnp.where"),
        (RATE, "lambda t, x, p: float(p.gamma)", "Use jax.numpy"),
        (RATE, "lambda t, x, p: p.gama", "Did you mean `gamma`"),
    ],
)
def test_a_mistake_in_a_model_file_gets_its_line_and_no_traceback(old, new, message, capsys):
    main(["new"])
    text = Path("model.py").read_text()
    line = text[: text.index(old)].count("\n") + 1
    Path("model.py").write_text(text.replace(old, new))
    assert main(FIT) == 1
    first, source = capsys.readouterr().err.splitlines()
    assert first.startswith(f"epijax: error: model.py, line {line}: ")
    assert message in first
    assert new.strip() in source
    assert not Path("out").exists()


def test_a_mistake_in_a_neighbour_is_placed_there(capsys):
    Path("my_rates.py").write_text("def rate():\n    return 1 / 0\n")
    Path("model.py").write_text("from my_rates import rate\ndef model(data):\n    rate()\n")
    assert main(FIT) == 1
    assert "my_rates.py, line 2: ZeroDivisionError" in capsys.readouterr().err


COMPILING = """
from epijax.cli._cache import compilation_cache
with compilation_cache():
    import jax
    jax.monitoring.register_event_listener(lambda event, **more: print(event))
    print(jax.jit(lambda x: x + 1)(2))
"""


def test_a_second_run_reuses_the_cache_and_survives_damage(tmp_path):
    def run():
        done = python(COMPILING, EPIJAX_CACHE=str(tmp_path / "cache"))
        assert (done.stdout.split()[-1], done.stderr) == ("3", "")
        return "cache_hits" in done.stdout

    assert not run()
    assert run()
    (entry,) = tmp_path.glob("cache/*/*")
    entry.write_bytes(entry.read_bytes()[:50])
    assert not run()
    assert not entry.exists()


@pytest.mark.parametrize("setting", ["0", "file/cache"])
def test_a_cache_that_is_off_or_unwritable_is_left_alone(setting, tmp_path):
    Path("file").touch()
    code = COMPILING.partition("    import jax")[0] + "    import os; print(*os.environ)"
    done = python(code, EPIJAX_CACHE=setting, HOME=str(tmp_path), XDG_CACHE_HOME=str(tmp_path))
    assert done.returncode == 0
    assert "JAX_COMPILATION_CACHE_DIR" not in done.stdout
    assert os.listdir() == ["file"]


def test_pruning_keeps_the_newest_entries_and_other_files(tmp_path):
    names = ["notes.txt", *(f"jit_f-{digit * 64}-cache" for digit in "abc")]
    for age, name in enumerate(names):
        Path(name).write_bytes(bytes(10))
        os.utime(name, (age, age))
    prune(tmp_path, 25, set())
    assert sorted(os.listdir()) == [*names[2:], "notes.txt"]
