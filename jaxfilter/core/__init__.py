"""Pytrees, small linear algebra, loops and flags: what every other layer stands on."""
