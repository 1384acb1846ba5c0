from tests.study.conftest import invoke, own_data  # noqa: F401
