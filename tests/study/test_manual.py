"""The manual agrees with the code."""

import re
from pathlib import Path

import pytest
import yaml

from rpinn.base.document import dotted
from rpinn.base.settings import Settings
from rpinn.study.read import KEYS
from rpinn.train.optimizers import OPTIMIZERS

MANUAL = (Path(__file__).parents[2] / "config" / "README.md").read_text(encoding="utf-8")
OF_A_STUDY, _, OF_SETTINGS = MANUAL.partition("\n## Settings\n")
ROW = re.compile(r"^\| `([\w.]+)` \| `?(.*?)`? \|", re.MULTILINE)


def test_it_lists_the_keys_of_a_study():
    assert tuple(key for key, _ in ROW.findall(OF_A_STUDY)) == tuple(KEYS)


def test_it_lists_every_setting_with_its_default():
    listed = {name: yaml.safe_load(default) for name, default in ROW.findall(OF_SETTINGS)}
    defaults = dotted(Settings().model_dump(mode="json", exclude={"automatic"}), ())
    assert listed == {name: value for name, _, value in defaults}


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_it_gives_each_optimizers_steps(study, optimizer):
    own = study(f"settings: {{training.optimizer: {optimizer}}}").runs[0].settings.training
    assert f"| {optimizer} | {own.pretrain_steps} | {own.steps} | {own.redraw_every} |" in MANUAL
