"""What the pilot of a product of factors has found."""

from dataclasses import dataclass

from mpimc.families.factors.controls import Controls
from mpimc.families.factors.draw_kernel import Draw
from mpimc.families.factors.features import Features
from mpimc.families.factors.fields import DrawTies
from mpimc.families.factors.sampler import Sampler
from mpimc.families.factors.stack import Stack
from mpimc.pilot.stages import SiteTuning


@dataclass(frozen=True, eq=False, kw_only=True)
class FactorTuning(SiteTuning):
    features: Features | None = None
    draw: Draw | None = None
    draw_ties: DrawTies | None = None  # while the fits go on
    controls: Controls | None = None

    def sampler(self, stack: Stack) -> Sampler:
        if self.features is None or self.draw is None:
            return stack.plain_sampler
        return Sampler(stack.space, self.features, self.draw, stack.elements)
