"""The verbs. One scan drives every method."""
