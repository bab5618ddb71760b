"""Sizes far above any real study, past which work is refused before memory is taken for it."""

from pymarked.errors import LimitError

OCCASIONS = 100_000
STATES = 500
HIDDEN_STATES = 10_000  # states by occasions of arrival, or by experience
DESIGN_ROWS = 1_000_000_000
SAVED_BYTES = 8 * 2**30


def check(size: float, limit: int, what: str, advice: str) -> None:
    if size > limit:
        raise LimitError(f"{what} would be {size:,.0f}, above the limit of {limit:,}. {advice}")


def check_memory(size: float, what: str, advice: str) -> None:
    if size < 2**28:
        return
    import psutil

    if size > (free := psutil.virtual_memory().available):
        raise LimitError(
            f"{what} needs about {size / 2**30:,.1f} GB, and {free / 2**30:,.1f} GB are free. "
            f"{advice}"
        )
