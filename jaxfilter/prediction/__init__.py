"""`predict`: the law of each measurement given those before it, and the tests of a model's fit."""
