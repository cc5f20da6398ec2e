"""Which likelihood serves which kind of noise."""

import dataclasses

import numpy as np

from ...process.observation import Observation, kind_of
from ...process.process import Process
from .exact import ExactLikelihood
from .filtered import FilterLikelihood
from .likelihood import Likelihood


def likelihood_for(
    sigma_per_species: bool,
    process_noise: bool,
    observation: Observation,
    own_error: bool,
    known_errors: bool,
) -> Likelihood:
    if observation is None and not (process_noise or own_error or known_errors):
        return ExactLikelihood(sigma_per_species)
    return FilterLikelihood(sigma_per_species, process_noise, kind_of(observation), own_error, known_errors)


def likelihood_of(process: Process, observation: Observation, known_errors: bool = False) -> Likelihood:
    """The one that has the parameters of this process."""
    noise = process.noise
    disturbed, own_error = process.process_noise is not None, noise.omega is not None
    return likelihood_for(np.ndim(noise.sigma) == 1, disturbed, observation, own_error, known_errors)


def with_process_noise(likelihood: Likelihood) -> Likelihood:
    if isinstance(likelihood, FilterLikelihood):
        return dataclasses.replace(likelihood, disturbed=True)
    return FilterLikelihood(likelihood.sigma_per_species)
