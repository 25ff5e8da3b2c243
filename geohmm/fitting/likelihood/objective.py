"""What the optimiser maximises: the log-likelihood less any penalty, on the free vector."""

import copy

import numpy as np

from geohmm._types import Floats, Mask
from geohmm.fitting.coefficients.space import Space
from geohmm.fitting.data.rows import Rows
from geohmm.fitting.likelihood.log_likelihood import ABSENT, Likelihood, Point

# The sd, on the link scale, that random effects and smooths have until it is estimated.
_FIRST_SD = 0.3


class Objective:
    """A model on some rows. `smoothing` is the precision of each random effect and smooth.

    An ascent leaves alone the entries of the free vector that are `held`. Rows that are not in
    memory bring their own `likelihood`.
    """

    def __init__(
        self,
        space: Space,
        rows: Rows,
        held: Mask | None = None,
        likelihood: Likelihood | None = None,
    ) -> None:
        self._held = held
        self.space, self.structure, self.rows = space, space.structure, rows
        self.likelihood = likelihood or Likelihood(space, rows)
        self.groups = list(space.structure.penalties.values())
        self._prior = space.quadratic(space.prior) if space.prior.any() else None
        self.set_smoothing(np.full(len(self.groups), _FIRST_SD**-2))

    def set_smoothing(self, smoothing: Floats) -> None:
        """Set the precisions of the engine's penalised coefficients."""
        self.smoothing, self.penalty = smoothing, self._prior
        if self.groups:
            ridge = np.zeros(self.likelihood.size)
            for columns, precision in zip(self.groups, smoothing, strict=True):
                ridge[columns] = precision
            self.penalty = np.diag(ridge) + (0.0 if self._prior is None else self._prior)

    def with_prior(self, precision: Floats) -> "Objective":
        """The objective with a further normal prior on the engine's coefficients."""
        twin = copy.copy(self)
        twin._prior = precision if self._prior is None else self._prior + precision
        twin.set_smoothing(self.smoothing)
        return twin

    @property
    def is_penalised(self) -> Mask:
        """Which entries of the free vector the penalty acts on."""
        if self.penalty is None:
            return np.zeros(self.space.size, bool)
        return self.space.pull_matrix(self.penalty).diagonal() > 0

    def __call__(self, free: Floats, with_information: bool = False) -> Point:
        """The penalised value, its gradient and, on request, its complete-data information."""
        engine = self.space.to_engine(free)
        value, gradient, information = self.likelihood(engine, with_information)
        if gradient is ABSENT:
            return Point(value)
        if self.penalty is not None:
            pull = self.penalty @ engine
            value, gradient = value - 0.5 * float(engine @ pull), gradient - pull
        metric = self._on_free(information) if with_information else ABSENT
        gradient = self.space.pull(gradient)
        if self._held is not None:
            gradient = np.where(self._held, 0.0, gradient)
            metric = metric + np.diag(1e12 * self._held) if with_information else metric
        return Point(value, gradient, metric)

    def _on_free(self, information: Floats) -> Floats:
        return self.space.pull_matrix(
            information if self.penalty is None else information + self.penalty
        )

    def curvatures(self, free: Floats) -> tuple[Floats, Floats]:
        """The observed and the complete-data information, both with the penalty's."""
        engine, likelihood = self.space.to_engine(free), self.likelihood
        complete = likelihood(engine, True).information
        observed = likelihood.observed_information(engine, 1)
        if not _is_firm(self._on_free(observed), self._on_free(complete)):
            observed = (observed + likelihood.observed_information(engine, -1)) / 2
        return self._on_free(observed), self._on_free(complete)

    def by_segment(self, free: Floats) -> Floats:
        """The log-likelihood of each segment; see `Pass.by_segment`."""
        engine, likelihood = self.space.to_engine(free), self.likelihood
        return np.concatenate([likelihood.start(c, engine).by_segment() for c in likelihood.chunks])

    def posterior(self, free: Floats) -> Floats:
        """The smoothed probabilities, by state and row."""
        return self.likelihood.posterior(self.space.to_engine(free))


def _is_firm(observed: Floats, complete: Floats) -> bool:
    """Whether every direction's curvature is far above the error of one-sided differences."""
    if not np.isfinite(observed + complete).all():
        return False
    sizes = np.sqrt(np.abs(complete.diagonal()) + 1e-3)
    weak = np.diag(complete.diagonal() < 1e-3)  # on a boundary, whatever the precision
    return bool(np.linalg.eigvalsh(observed / np.outer(sizes, sizes) + weak).min(initial=1) > 3e-4)
