"""What the user says of censoring, and the choice of a model for it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.censoring.at_risk import AtRisk
from statsurv.estimation.censoring.kaplan_meier import KaplanMeier
from statsurv.estimation.censoring.regression import CoxCensoring
from statsurv.estimation.censoring.weights import Censoring
from statsurv.estimation.cox.risk_sets import RiskSets
from statsurv.estimation.follow_up import ORIGIN, FollowUp


@saved("censoring.design")
@dataclass(frozen=True)
class CensoringDesign:
    """The groups, and perhaps the covariates, on which censoring depends."""

    stratum: IntArray  # of each subject
    n_strata: int
    exog: FloatArray | None = None  # of each row, for a Cox model
    terms: tuple[str, ...] = ()

    def without_data(self) -> Self:
        return replace(self, stratum=self.stratum[:0].copy(), exog=None)

    def models(
        self, seen: FollowUp, sets: RiskSets, stays: BoolArray, recurrent: bool
    ) -> list[Censoring]:
        """Choose the models. In `seen` and `sets`, the subjects who stay appear as censored."""
        fails = stays if recurrent else stays | ~seen.censored
        if self.exog is not None:
            return [CoxCensoring.of(seen, sets, fails, stays, self.stratum, self.exog)]
        groups = [self.stratum == code for code in np.unique(self.stratum[stays])]
        if recurrent or (seen.entry != ORIGIN).any():
            return [AtRisk.of(seen, sets, fails, stays, inside) for inside in groups]
        return [KaplanMeier.of(seen, sets, stays, inside) for inside in groups]
