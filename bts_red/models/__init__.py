"""The GPs on the mean and on the noise, and their fit."""
