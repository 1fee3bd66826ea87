"""The catalogue: five textbook models, and the ten models of five papers on nonlinear incidence."""

from ._li_zhang_ma_2004 import sirs_immigration, sirs_immigration_standard, sirs_immigration_with
from ._luan_li_2020 import seir_power, seir_quadratic, sir_vertical
from ._textbook import seir, seirs, sir, sirs, sis
from ._wang_hong_yan_2013 import seirs_nonmonotone
from ._wu_zhu_2018 import sirs_nonmonotone
from ._yuan_han_ma_2001 import seir_latent, seirs_latent, seis_latent

__all__ = [
    "seir",
    "seir_latent",
    "seir_power",
    "seir_quadratic",
    "seirs",
    "seirs_latent",
    "seirs_nonmonotone",
    "seis_latent",
    "sir",
    "sir_vertical",
    "sirs",
    "sirs_immigration",
    "sirs_immigration_standard",
    "sirs_immigration_with",
    "sirs_nonmonotone",
    "sis",
]
