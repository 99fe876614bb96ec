import re

import pytest
from matplotlib.image import imread

from jaxfilter import cli


@pytest.mark.scheduled
@pytest.mark.optimised
def test_the_robot_finds_itself(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert cli.main(["demo", "robot"]) == 0
    printed = capsys.readouterr().out
    assert "ok=True" in printed and "device" in printed and "saved robot.png" in printed
    first, last = map(float, re.search(r"([\d.]+) m at first, ([\d.]+) at", printed).groups())
    assert first > 3 and last < 0.6
    assert float(re.search(r"heading error +([\d.]+)°", printed)[1]) < 10
    red, green = imread(tmp_path / "robot.png")[..., :2].transpose(2, 0, 1)
    assert (red - green > 0.3).mean() > 0.01
