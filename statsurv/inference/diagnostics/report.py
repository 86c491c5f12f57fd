"""What `check_fit` returns."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from statsurv._checks import choice, listing
from statsurv.graphics.checks import Panel, plot_checks
from statsurv.inference.diagnostics.supremum import Test

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS = 18
_AXES = {
    "link": "Linear predictor",
    "transformation": "Argument of G",
    "proportionality": "Time",
    "omnibus": "Time",
}
_HEIGHTS = {"proportionality": "Score process", "omnibus": "Largest absolute sum"}


class FitChecks:
    """Supremum tests of a model's fit.

    Attributes
    ----------
    table : DataFrame
        One row for each test: ``check``, ``term``, ``cause``, ``statistic`` and ``pvalue``.
        ``term`` is empty in a check of the whole model, and ``cause`` without competing risks.
    """

    def __init__(self, tests: list[tuple[Test, str, Hashable]]) -> None:
        self._tests = tests
        self.table = pd.DataFrame(
            [(test.check, term, cause, test.statistic, test.pvalue) for test, term, cause in tests],
            columns=["check", "term", "cause", "statistic", "pvalue"],
        )

    def __repr__(self) -> str:
        shown = self.table if self._has_causes else self.table.drop(columns="cause")
        return shown.to_string(index=False, float_format="{:.3f}".format)

    @property
    def _has_causes(self) -> bool:
        return any(cause != "" for *_, cause in self._tests)

    def plot(
        self,
        check: str | None = None,
        term: str | None = None,
        cause: Hashable = None,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Draw each observed process over 20 that were simulated under the model.

        Parameters
        ----------
        check, term, cause : optional
            Draw only the tests with these values in `table`. Of more than 18, those with the
            smallest p-values are drawn.
        ax : Axes or array of Axes, optional
            One for each test.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> res = ss.TransformationModel.from_formula("Surv(time, status) ~ karno", data).fit()
        >>> len(res.check_fit(seed=1).plot("proportionality").axes)
        1
        """
        chosen = pd.DataFrame(
            [(test.check, *keys, test.pvalue) for test, *keys in self._tests],
            columns=["check", "term", "cause", "pvalue"],
        )
        for name, value in {"check": check, "term": term, "cause": cause}.items():
            if value is not None:
                valid = [one for one in chosen[name].unique().tolist() if one != ""]
                if not valid:
                    raise ValueError(f"These tests have no {name}, so {listing([value])} is none.")
                chosen = chosen[chosen[name] == choice(name, value, valid)]
        numbers = chosen["pvalue"].nsmallest(MOST_PANELS).index.sort_values()
        return plot_checks([_panel(*self._tests[number]) for number in numbers], ax)


def _panel(test: Test, term: str, cause: Hashable) -> Panel:
    title = test.check.replace("_", " ").capitalize()
    if test.check == "proportionality":
        title += f" of {term}"
    return Panel(
        title if cause == "" else f"{title}, cause {cause}",
        _AXES.get(test.check, term),
        _HEIGHTS.get(test.check, "Cumulative residual"),
        test.axis,
        test.observed,
        test.simulated,
        test.pvalue,
        is_steps=test.check != "omnibus",
        is_log=test.check == "transformation",
    )
