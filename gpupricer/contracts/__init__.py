"""What is traded: a file for each payoff."""

from gpupricer.contracts.asian import ARITHMETIC, AVERAGE_STRIKE, GEOMETRIC, GEOMETRIC_STRIKE, Asian
from gpupricer.contracts.autocallable import AUTOCALLABLE, Autocallable
from gpupricer.contracts.baskets import Basket, BestOf, WorstOf
from gpupricer.contracts.digital import ASSET_DIGITAL, DIGITAL, Digital
from gpupricer.contracts.forward import FORWARD, FUTURE, STOCK, Forward
from gpupricer.contracts.forward_start import FORWARD_START
from gpupricer.contracts.interface import PAYOFFS
from gpupricer.contracts.lookback import FIXED_STRIKE, FLOATING_STRIKE, Lookback
from gpupricer.contracts.option import KnockIn, KnockOut, Option
from gpupricer.contracts.script import SCRIPTED, Script
from gpupricer.contracts.vanilla import VANILLA

PAYOFFS += [VANILLA, DIGITAL, ARITHMETIC, GEOMETRIC, FIXED_STRIKE, FLOATING_STRIKE]  # the first is the default
PAYOFFS += [
    AVERAGE_STRIKE,
    GEOMETRIC_STRIKE,
    ASSET_DIGITAL,
    FORWARD_START,
    AUTOCALLABLE,
    STOCK,
    FORWARD,
    FUTURE,
    SCRIPTED,
]

__all__ = [
    "PAYOFFS",
    "Asian",
    "Autocallable",
    "Basket",
    "BestOf",
    "Digital",
    "Forward",
    "KnockIn",
    "KnockOut",
    "Lookback",
    "Option",
    "Script",
    "WorstOf",
]
