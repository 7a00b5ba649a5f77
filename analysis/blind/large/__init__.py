"""Generated problems of 40 to 400 sites, whose levels are known by another route.

Each generator takes about the number of sites, and works at a tiny size too, where a test checks its levels.
"""

from blind.large import chains, clusters, collective, markov, strips

_MODULES = (chains, collective, clusters, markov, strips)
GENERATORS = [generator for module in _MODULES for generator in module.GENERATORS]
KEPT_ASIDE = [generator for module in _MODULES for generator in module.KEPT_ASIDE]
