"""What is traded: a file for each payoff."""

from gpupricer.contracts.asian import ARITHMETIC, GEOMETRIC, Asian
from gpupricer.contracts.digital import DIGITAL, Digital
from gpupricer.contracts.lookback import FIXED_STRIKE, FLOATING_STRIKE, Lookback
from gpupricer.contracts.option import KnockIn, KnockOut, Option
from gpupricer.contracts.script import Script
from gpupricer.contracts.vanilla import VANILLA
from gpupricer.core.payoffs import PAYOFFS

PAYOFFS += [VANILLA, DIGITAL, ARITHMETIC, GEOMETRIC, FIXED_STRIKE, FLOATING_STRIKE]  # the first is the default

__all__ = ["PAYOFFS", "Asian", "Digital", "KnockIn", "KnockOut", "Lookback", "Option", "Script"]
