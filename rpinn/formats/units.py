"""Units as people write them in titles, and the conversion between two of them."""

import re
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats

_LONGEST = 40  # characters
_SCALES = {"C": "degC", "F": "degF", "K": "K"}


class UnitError(ValueError):
    """Its message is a clause that names the cause."""


def convert(values: Floats, source: str, target: str) -> Floats:
    """Return the values in the unit `target`. A temperature is absolute: 0 °C is 273.15 K."""
    if source == target:
        return values
    registry = _registry()
    for old in _readings(source):
        for new in _readings(target):
            # Radians count, since it is in doubt whether 1 Hz is 1 rad/s or 2 pi rad/s.
            if registry.get_root_units(old)[1] == registry.get_root_units(new)[1]:
                return np.asarray(registry.Quantity(values, old).to(new).magnitude)
    raise UnitError(f"{source} cannot be converted to {target}")


def check_unit(text: str) -> None:
    _readings(text)


def _readings(text: str) -> list[Any]:
    """Return what a text may mean: as it stands, then with C as Celsius and W/mK as W/(m K)."""
    plain = re.sub(r"(?i)(?:[°º˚] ?|deg(?:rees?)?\.?[ _]?)([CFK])\b", _scale, text.strip())
    plain = plain.replace("℃", "degC").replace("℉", "degF").replace("−", "-")
    plain = re.sub(r"(?<=[^\W\d_])(-?\d)(?!\d)", r"^\1", re.sub(r"\.(?!\d)|[⋅∙]", "*", plain))
    above, slash, below = plain.partition("/")
    below = re.sub(r"(?<=[a-z\d²³])(K|degC)\b", r" \1", below)
    loose = re.sub(r"\b([CF])\b", _scale, f"{above}/({below})" if slash else above)
    units = []
    # A tower of powers would be computed, and never end.
    if len(text) <= _LONGEST and not re.search(r"[\d)]\s*(\^|\*\*)[\s(]*\d+[\s)]*(\^|\*\*)", plain):
        for spelling in ("" if plain == "-" else plain, loose):
            with suppress(Exception):  # pint's parser raises errors of a dozen kinds
                units.append(_registry().parse_units(spelling))
    if not units:
        raise UnitError(f"'{text[:_LONGEST]}' is not a known unit")
    return units


def _scale(match: re.Match[str]) -> str:
    return _SCALES[match[1].upper()]


@cache
def _registry() -> Any:
    import pint  # slow to import, and most problems have no units

    return pint.UnitRegistry()
