"""The baselines by the names that ``--method`` takes."""

from typing import Any

from bandfuse.baselines.bicubic import fit_bicubic
from bandfuse.baselines.common import NoSettings
from bandfuse.baselines.modulation import fit_brovey, fit_sfim
from bandfuse.baselines.multiresolution import fit_glp_hs, fit_indusion, fit_mtf_glp
from bandfuse.baselines.substitution import fit_bdsd, fit_gsa, fit_pracs
from bandfuse.baselines.unmixing import CnmfSettings, fit_cnmf
from bandfuse.baselines.variational import (
    HysureSettings,
    SylvesterSettings,
    fit_hysure,
    fit_sylvester,
)
from bandfuse.model.method import Method

METHODS: dict[str, Method[Any]] = {
    "bicubic": Method(fit_bicubic, NoSettings()),
    "brovey": Method(fit_brovey, NoSettings()),
    "gsa": Method(fit_gsa, NoSettings()),
    "pracs": Method(fit_pracs, NoSettings()),
    "bdsd": Method(fit_bdsd, NoSettings()),
    "sfim": Method(fit_sfim, NoSettings()),
    "indusion": Method(fit_indusion, NoSettings()),
    "mtf-glp": Method(fit_mtf_glp, NoSettings()),
    "glp-hs": Method(fit_glp_hs, NoSettings()),
    "cnmf": Method(fit_cnmf, CnmfSettings()),
    "sylvester": Method(fit_sylvester, SylvesterSettings()),
    "hysure": Method(fit_hysure, HysureSettings()),
}
