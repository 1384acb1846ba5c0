"""Training Deep CoSR-AA. Call `require_jax` before importing `loop`, which needs JAX."""

from importlib.util import find_spec

from cachenet.errors import InputError


def require_jax() -> None:
    if not (find_spec("jax") and find_spec("optax")):
        raise InputError("training needs JAX and Optax: run pip install 'cachenet[train]'")
