"""What a posterior is: data, noise, priors and the cycles that they are compared with."""

from lcjax.inference.posterior import noise, priors

__all__ = ["noise", "priors"]
