"""The sets of conditions over which a sample path is maximized."""
