"""Measurements of speed and regret. Run each from the checkout with `python -m`."""
