"""The command line, apart from what the demos compute."""

import runpy

import pytest
from matplotlib.figure import Figure

from jaxfilter import cli


def test_with_no_command_it_prints_its_help(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["jaxfilter"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module("jaxfilter", run_name="__main__")
    assert "demo" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "message"), [("absent/a.png", "does not exist"), ("a.unknown", "Name another file")]
)
def test_a_picture_that_cannot_be_saved(name, message, tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(cli.DEMOS, "volatility", Figure)
    with pytest.raises(SystemExit, match="2"):
        cli.main(["demo", "--output", str(tmp_path / name)])
    assert message in capsys.readouterr().err
