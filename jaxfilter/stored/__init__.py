"""Pickles: today's format, and the upgrade of what earlier releases wrote."""
