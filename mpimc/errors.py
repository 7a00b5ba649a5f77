"""The two failures that mpimc explains in one line."""


class InputError(ValueError):
    """A setting, file or operator that cannot be used. The command exits with status 2.

    >>> import mpimc
    >>> mpimc.model("ising2d", size=1)
    Traceback (most recent call last):
    mpimc.errors.InputError: size must be a whole number from 2 to 4096, not 1
    """

    _on_every_rank = False  # if so, no rank is left waiting and the job need not be aborted


class RunError(RuntimeError):
    """A run that cannot go on, such as one whose disk is full. The command exits with status 1.

    >>> import mpimc
    >>> lost = mpimc.SampledOperator(dimension=2, sample=lambda state, random: (state, 0.0))
    >>> mpimc.solve(lost, eigenpairs=1, particles=100, seed=1)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    mpimc.errors.RunError: every particle died; ...
    """

    _on_every_rank = False
