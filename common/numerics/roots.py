"""The step of a bracketed Newton search, shared by the kernels that solve a monotone equation."""

from common.numerics.jit import kernel_inline

# Bisection alone reaches the last bit of a double within this many steps.
MOST_STEPS = 120


@kernel_inline
def next_guess(newton: float, low: float, high: float, step: int) -> float:
    """Newton's guess if it lies inside the bracket, else the middle. Late steps alternate, so that it cannot crawl."""
    if low < newton < high and (step < 8 or step % 2):
        return newton
    return 0.5 * (low + high)
