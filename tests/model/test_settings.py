from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pytest

from bandfuse import BandfuseError
from bandfuse.model.method import Method
from bandfuse.model.settings import as_dict, change, configure


@dataclass(frozen=True)
class Settings:
    weight: float = 1.0
    max_steps: int | None = 5
    denoise: bool | None = True
    basis: Literal["svd", "vca", "none"] | None = "svd"


METHOD = Method(None, Settings(), {"soft": Settings(weight=9.0)})


@pytest.mark.parametrize(
    ("key", "given", "expected"),
    [
        ("weight", "1e-3", 0.001),
        ("weight", 2, 2.0),
        ("max-steps", " 7", 7),
        ("max_steps", np.int64(1), 1),
        ("max_steps", "auto", None),
        ("max_steps", None, None),
        ("denoise", "Off", False),
        ("denoise", False, False),
        ("basis", "VCA", "vca"),
        ("basis", "none", "none"),
        ("basis", None, None),
    ],
)
def test_values_take_their_fields_type(key, given, expected):
    value = getattr(change(Settings(), {key: given}), key.replace("-", "_"))
    assert value == expected and type(value) is type(expected)


@pytest.mark.parametrize(
    ("key", "given", "advice"),
    [
        ("weight", "nan", "a number"),
        ("weight", "auto", "a number"),
        ("weight", True, "a number"),
        ("max_steps", 2.5, "a whole number or auto"),
        ("denoise", "maybe", "true or false or auto"),
        ("basis", "pca", "svd or vca or none or auto"),
        ("lambda", "1", "choose from weight, max_steps, denoise, basis"),
    ],
)
def test_a_refusal_says_what_is_allowed(key, given, advice):
    with pytest.raises(BandfuseError, match=f"{key}.*{advice}$"):
        change(Settings(), {key: given})


def test_changes_apply_on_top_of_a_preset():
    assert configure(METHOD, "soft", {"denoise": "no"}) == Settings(weight=9.0, denoise=False)
    with pytest.raises(BandfuseError, match="choose from soft"):
        configure(METHOD, "hard")


def test_reported_settings_can_be_given_back():
    settings = Settings(np.float32(0.5), None, np.False_, "vca")
    assert change(Settings(), as_dict(settings)) == settings
