"""Posterior sample paths, and the domains over which they are maximized."""
