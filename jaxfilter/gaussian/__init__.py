"""The mathematics of Gaussians, as plain functions of arrays that know nothing of models."""
