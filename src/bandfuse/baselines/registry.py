"""The baselines by the names that ``--method`` takes."""

from typing import Any

from bandfuse.baselines.bicubic import fit_bicubic
from bandfuse.baselines.common import NoSettings
from bandfuse.baselines.multiresolution import fit_glp_hs, fit_mtf_glp
from bandfuse.baselines.substitution import fit_gsa
from bandfuse.model.method import Method

METHODS: dict[str, Method[Any]] = {
    "bicubic": Method(fit_bicubic, NoSettings()),
    "gsa": Method(fit_gsa, NoSettings()),
    "mtf-glp": Method(fit_mtf_glp, NoSettings()),
    "glp-hs": Method(fit_glp_hs, NoSettings()),
}
