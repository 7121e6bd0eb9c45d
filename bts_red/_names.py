"""The named choices of the method, which settings check without loading torch."""

KERNELS = ("se", "matern52")
NOISE_MODELS = ("variance", "log")
FAMILIES = ("auto", "normal", "positive", "count", "proportion")
INITIAL_DESIGNS = ("space-filling", "uncertainty")
SEARCHES = ("auto", "lookahead", "thompson")

MAX_DIMENSIONS = 500
MAX_OBJECTIVES = 4
MAX_COVARIATES = 20
MAX_CATEGORIES = 2000
