"""How the spot moves: a file for each model."""

from gpupricer.models.bates import BATES, Bates
from gpupricer.models.black_scholes import BLACK_SCHOLES, BlackScholes
from gpupricer.models.cev import CEV, CONSTANT_ELASTICITY
from gpupricer.models.correlated import Correlated
from gpupricer.models.heston import HESTON, Heston
from gpupricer.models.interface import MODELS, Model
from gpupricer.models.local_vol import LOCAL_VOL, LocalVol
from gpupricer.models.merton import MERTON, Merton
from gpupricer.models.sabr import SABR, STOCHASTIC_ALPHA
from gpupricer.models.stochastic_local_vol import STOCHASTIC_LOCAL_VOL, StochasticLocalVol
from gpupricer.models.uncertain_vol import UNCERTAIN_VOL, UncertainVol

MODELS += [
    BLACK_SCHOLES,
    CONSTANT_ELASTICITY,
    HESTON,
    UNCERTAIN_VOL,
    MERTON,
    BATES,
    LOCAL_VOL,
    STOCHASTIC_ALPHA,
    STOCHASTIC_LOCAL_VOL,
]  # the first is the default

__all__ = [
    "CEV",
    "MODELS",
    "SABR",
    "Bates",
    "BlackScholes",
    "Correlated",
    "Heston",
    "LocalVol",
    "Merton",
    "Model",
    "StochasticLocalVol",
    "UncertainVol",
]
