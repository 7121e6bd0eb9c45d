from tests.cli.conftest import scratch  # noqa: F401
