"""What a posterior is: data, noise, priors and the cycles that they are compared with."""
