"""Filtering methods: one init, predict and update each."""
