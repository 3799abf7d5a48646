"""The ASTRA plugin: PWLS-MARS, PWLS-ST, PWLS-EP and FBP-FAN."""

import astra

from .algorithms import FbpFan, PwlsEp, PwlsMars, PwlsSt


def register() -> None:
    """Make the algorithms known to `astra.algorithm.create`. A second call does no harm."""
    for algorithm in (PwlsMars, PwlsSt, PwlsEp, FbpFan):
        if algorithm.astra_name not in astra.plugin.get_registered():
            astra.plugin.register(algorithm)
