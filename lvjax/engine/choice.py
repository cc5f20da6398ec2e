"""Which likelihood serves which kind of noise."""

import numpy as np

from ..process import Process
from .exact import ExactLikelihood
from .filtered import FilterLikelihood
from .likelihood import Likelihood


def likelihood_for(sigma_per_species: bool, process_noise: bool) -> Likelihood:
    return (FilterLikelihood if process_noise else ExactLikelihood)(sigma_per_species)


def likelihood_of(process: Process) -> Likelihood:
    """The one that has the parameters of this process."""
    return likelihood_for(np.ndim(process.noise.sigma) == 1, process.process_noise is not None)
