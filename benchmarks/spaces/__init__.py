"""Regret under a rule that is not linear, in a conditional space, and with costs that differ."""
