"""What the pilot of a product of factors has found."""

from dataclasses import dataclass

import numpy as np

from mpimc.families.factors.controls import Controls
from mpimc.families.factors.draw_kernel import Draw
from mpimc.families.factors.guide_kernel import GuideTerms
from mpimc.families.factors.rows import Features
from mpimc.families.factors.sampler import Guide, Sampler, no_guide
from mpimc.families.factors.stack import Stack
from mpimc.families.factors.terms import Likeness
from mpimc.pilot.search import SearchTuning


@dataclass(frozen=True, eq=False, kw_only=True)
class FactorTuning(SearchTuning):
    features: Features | None = None
    draw: Draw | None = None
    guide_terms: GuideTerms | None = None
    guide_strength: float = 0.0  # of the user's own guide
    likeness: Likeness | None = None  # while the fits go on
    variances: np.ndarray | None = None  # of a step's weight factor, before each round of fits
    lost_a_phase: bool = False  # whether a round had to put walkers back on an ordered row
    pace: float = 1.0  # the share of each fitted change that the next round takes; 0 once the fits are done
    controls: Controls | None = None

    def sampler(self, stack: Stack) -> Sampler:
        if self.features is None or self.draw is None:
            return stack.plain_sampler
        return Sampler(stack.space, self.features, self.draw, stack.elements)

    def fitted_guide(self, stack: Stack) -> Guide:
        if self.features is None or self.guide_terms is None:
            return no_guide(stack.space)
        return Guide(stack.space, self.features, self.guide_terms, self.guide_strength)
