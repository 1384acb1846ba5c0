from tests.methods.deep.fixtures import _quick_start, stations  # noqa: F401
