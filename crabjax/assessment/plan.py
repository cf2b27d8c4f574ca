"""What an assessment is asked to run."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from crabjax.errors import MOST_REFITS, InputError, require_count
from crabjax.management.abc import require_policy
from crabjax.results.posterior import schedule_of

STUDIES: tuple[str, ...] = ("jitter", "residuals", "retro", "hindcast", "profile", "reweight")
STUDIES += ("sensitivity", "missing-survey", "per-recruit", "catch-options")


@dataclass(frozen=True)
class Plan:
    jitters: int
    peels: int
    chains: int
    draws: int | None
    warmup: int
    target_accept: float
    skip: Collection[str]
    profiles: Sequence[str]
    p_star: float
    buffer: float | None
    compare: Sequence[str | Path]
    seed: int
    currencies: Mapping[str, float] | None = None

    @property
    def schedule(self) -> tuple[int, int | None, int, float, int]:
        return self.chains, self.draws, self.warmup, self.target_accept, self.seed

    def checked(self) -> "Plan":
        """A slip in the options should not wait for the fit."""
        skip, profiles, compare = map(_listed, (self.skip, self.profiles, self.compare))
        if unknown := sorted(set(skip) - {*STUDIES, "all", "sample"}):
            raise InputError(
                f"There is no study {unknown[0]!r} to skip. Choose all, or {', '.join(STUDIES)}; "
                "or sample, to leave out the posterior."
            )
        require_count("jitters", self.jitters, 0, MOST_REFITS)
        require_count("peels", self.peels, 0, MOST_REFITS)
        schedule_of(*self.schedule)
        require_policy(self.p_star, self.buffer, None)
        skip += [name for name, n in (("jitter", self.jitters), ("retro", self.peels)) if not n]
        skipped = [name for name in STUDIES if name in skip or "all" in skip]
        skipped += ["sample"] * ("sample" in skip)  # "all" is of the studies, and still samples
        return replace(self, skip=skipped, profiles=profiles, compare=compare)

    def settings(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "seed"}


def _listed(given: Any) -> list[str]:
    return [str(given)] if isinstance(given, str | Path) else [str(one) for one in given]
