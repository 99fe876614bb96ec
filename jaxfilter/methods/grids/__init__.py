"""Point-mass filters: `fixed` is Grid, `moving` is MovingGrid, and the rest is what they share."""
