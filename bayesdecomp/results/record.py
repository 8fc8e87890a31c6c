"""How a result was made, and what its reader must be told."""

from dataclasses import dataclass, field, replace
from typing import Any

from bayesdecomp.survey.columns import SYNTHETIC

PROBLEMS_LISTED = 6


@dataclass(frozen=True)
class Record:
    """Plain data, stored as JSON in saved files. It holds no rows of the survey."""

    title: str
    model: dict[str, Any] = field(default_factory=dict)
    survey: dict[str, Any] = field(default_factory=dict)
    fingerprint: dict[str, str] = field(default_factory=dict)
    sample: dict[str, list[Any]] = field(default_factory=dict)
    priors: dict[str, list[Any]] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)  # of the fit
    options: dict[str, Any] = field(default_factory=dict)  # of what was computed from the fit
    versions: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # why the fit has not converged

    def derived(self, title: str, **options: Any) -> "Record":
        """The record of something computed from this fit, with its own list of notes to add to."""
        return replace(self, title=title, options=options, notes=list(self.notes))

    @property
    def heading(self) -> str:
        """The title to show. Figures and tables travel without the notes, so it says if the data are made up."""
        return self.title + " (synthetic data)" * (SYNTHETIC in self.notes)

    @property
    def alarm(self) -> str:
        if not self.problems:
            return ""
        unlisted = len(self.problems) - PROBLEMS_LISTED
        listed = self.problems[:PROBLEMS_LISTED] + [f"and {unlisted} more"] * (unlisted > 0)
        return (
            f"NOT CONVERGED: {'; '.join(listed)}. Do not report these numbers; fit again with more draws "
            "and tuning, or simplify the model."
        )
