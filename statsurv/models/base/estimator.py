"""A method of estimation, with its options and the checked data that it applies to."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsurv._checks import choice, listing, warn
from statsurv._saved import saved
from statsurv._threads import one_blas_thread
from statsurv._typing import FloatArray, IntArray
from statsurv.data.sample import Sample
from statsurv.data.schema import Schema
from statsurv.estimation.estimate import Estimate, Settings, UnidentifiedError
from statsurv.estimation.scores import Scores
from statsurv.inference import covariance, jackknife
from statsurv.inference.covariance import DESCRIPTIONS, MODEL_BASED, NO_DATA, Covariance
from statsurv.inference.resampling import Resampling, WeightedRefit, run_replicates
from statsurv.inference.units import Units
from statsurv.models.base.notes import Note
from statsurv.transformations import Transformation

# One transformation, or each cause's own.
Transformations = Transformation | dict[object, Transformation]


class Equation(Protocol):
    """The columns of one linear predictor, such as a `Design`."""

    @property
    def names(self) -> list[str]: ...

    @property
    def terms(self) -> Mapping[str, list[int]]: ...


@saved("model-data")
@dataclass(frozen=True, eq=False)
class ModelData:
    """A model's sample, and what is known of it that outlives `remove_data`."""

    schema: Schema
    retained: Sample | None
    formula: str | None
    nobs: int
    names: list[str]  # of the coefficients
    terms: dict[str, dict[str, list[int]]]  # each term's coefficients, by equation
    notes: tuple[Note, ...]

    @classmethod
    def of(cls, sample: Sample, equations: Mapping[str, Equation] | None = None) -> Self:
        """Name the coefficients of these equations, by default the sample's, in order."""
        names: list[str] = []
        terms = {}
        for key, equation in (sample.schema.designs if equations is None else equations).items():
            terms[key] = {term: [len(names) + j for j in at] for term, at in equation.terms.items()}
            names += [f"{key}.{name}" if key else name for name in equation.names]
        formula = sample.source.formula if sample.source else None
        notes = tuple(Note(message, UserWarning) for message in sample.warnings)
        return cls(sample.schema, sample, formula, sample.count(), names, terms, notes)

    @property
    def sample(self) -> Sample:
        if self.retained is None:
            raise ValueError(NO_DATA)
        return self.retained

    def noting(self, *notes: Note) -> Self:
        """Add what every fit of these data must say."""
        return replace(self, notes=(*self.notes, *notes))


@dataclass(frozen=True, eq=False)
class Estimator(ABC):
    """What a model hands to its fits. A family adds its options as fields, and supplies `solve`."""

    data: ModelData

    name: ClassVar[str]  # of the public model, for messages
    methods: ClassVar[tuple[str, ...]] = ("newton",)
    cov_types: ClassVar[tuple[str, ...]] = tuple(DESCRIPTIONS)
    no_likelihood: ClassVar[str | None] = None  # why there is none
    # Whether `solve` gives a `HazardEstimate` of the sample's `exog`, which may then be penalized.
    takes_penalty: ClassVar[bool] = False

    @abstractmethod
    def solve(self, settings: Settings) -> Estimate:
        """Run the solver."""

    def check_identified(self) -> None:
        """Refuse terms that only a penalized fit could estimate, and the model therefore kept."""
        if self.takes_penalty:
            self.data.sample.check_rank()

    def estimate(self, settings: Settings) -> Estimate:
        """Solve, and name any coefficient on which the data hold no information."""
        try:
            with one_blas_thread():
                return self.solve(settings)
        except UnidentifiedError as error:
            *others, name = (self.data.names[j] for j in error.columns)
            fault = f"collinear with {listing(others)}" if others else "constant"
            raise ValueError(
                f"The effect of {name!r} cannot be estimated: it is {fault} among the subjects "
                "who are compared at the events. Remove it, or use more data."
            ) from None

    def profile(self, params: FloatArray) -> Estimate:
        """Maximize over the baseline, with the coefficients held."""
        if self.no_likelihood:
            raise NotImplementedError(self.no_likelihood)
        estimate = self.estimate(Settings(start=params, hold=True))
        if not estimate.converged:
            warn("The profile likelihood did not converge at these params.", ConvergenceWarning)
        return estimate

    def scores(self, params: FloatArray) -> Scores:
        """Evaluate the estimating function, with all else fitted at these coefficients."""
        held = self.estimate(Settings(start=params, hold=True))
        if not held.converged:
            raise ValueError("The baseline did not converge under the hypothesis. Use a Wald test.")
        return held.scores()

    def without_data(self) -> Self:
        """Copy it without anything that describes a subject. Extend it for more arrays."""
        return replace(self, data=replace(self.data, retained=None))

    # Choosing the transformation

    def comparable(self) -> tuple[Self, Transformations]:
        """Give the estimator by which transformations are compared, with its present ones."""
        raise NotImplementedError(
            f"{self.name} has no transformation to choose. TransformationModel, "
            "CompetingRisksModel and CoxAalenModel do."
        )

    # The covariance

    def units(self, cluster: IntArray | None = None) -> Units:
        """Give the independent units, within these clusters or those that the data declare."""
        sample = self.data.sample
        selection = sample.cohort.selection if sample.cohort else None
        cluster = sample.cluster if cluster is None else cluster
        return Units(sample.weights, sample.counts, cluster, selection)

    def default_cov_type(self) -> str:
        wanted = "HC0" if self.data.sample.is_weighted else "nonrobust"
        return wanted if wanted in self.cov_types else self.cov_types[0]

    def cov_types_for(self, clustered: bool) -> tuple[str, ...]:
        """Add the jackknife of whole clusters, which needs no smooth estimating equations."""
        gains = clustered and "cluster" in self.cov_types and "jackknife" not in self.cov_types
        return (*self.cov_types, "jackknife") if gains else self.cov_types

    def cov_type(self, asked: str | None, clustered: bool) -> str:
        """Check the user's choice of covariance, or make it."""
        sample, valid = self.data.sample, self.cov_types_for(clustered)
        if asked is None:
            default = self.default_cov_type()
            return "cluster" if clustered and default != "bootstrap" else default
        if isinstance(asked, str) and asked in set(DESCRIPTIONS) - set(valid):
            needed = "a plain likelihood" if asked in MODEL_BASED else "smooth estimating equations"
            if asked == "jackknife":
                needed += " without a penalty (or else groups=)"
            raise ValueError(
                f"cov_type={asked!r} needs {needed}, which {self.name} does not have. "
                f"It must be one of {listing(valid)}."
            )
        choice(f"cov_type for this {self.name}", asked, valid)
        if clustered and asked in MODEL_BASED:
            raise ValueError(
                f"groups= conflicts with cov_type={asked!r}, which takes subjects as independent. "
                "Use 'cluster' or 'bootstrap'."
            )
        if asked == "cluster" and not (clustered or sample.has_subject):
            raise ValueError("cov_type='cluster' needs groups=, or subject= in the model.")
        if asked in MODEL_BASED and sample.cohort is not None:
            raise ValueError(
                f"sampling= conflicts with cov_type={asked!r}, which ignores the design. Use "
                "'HC0' or 'bootstrap'."
            )
        return "cluster" if clustered and asked == "HC0" else asked

    def covariance(
        self, kind: str, estimate: Estimate, units: Units, plan: Resampling
    ) -> Covariance:
        if kind == "bootstrap":
            drawn = run_replicates(WeightedRefit(estimate, units), plan)
            return Covariance(kind, drawn.covariance(len(estimate.params)), units, plan, drawn)
        if kind == "jackknife":
            matrix, units = jackknife.covariance(estimate, units, plan.n_boot)
        else:
            matrix = covariance.analytic(kind, estimate, units, self.profile)
        return Covariance(kind, matrix, units, plan)
