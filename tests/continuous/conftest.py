from tests.continuous.dense import method  # noqa: F401
