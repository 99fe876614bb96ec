"""What the user states: priors, dynamics and observations."""
