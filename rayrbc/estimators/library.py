"""What the estimators take from scikit-learn, which is an optional dependency."""

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.metrics import d2_tweedie_score
    from sklearn.model_selection import check_cv
    from sklearn.utils import Tags, check_array, check_random_state, compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.parallel import Parallel, delayed
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "rayrbc.estimators needs scikit-learn 1.6 or later. Install it, or rayrbc with the extra "
        "`sklearn`: pip install '.[sklearn]' in its folder."
    ) from error

__all__ = [
    "BaseEstimator",
    "ClassifierMixin",
    "ConvergenceWarning",
    "MultiOutputMixin",
    "Parallel",
    "RegressorMixin",
    "Tags",
    "check_array",
    "check_classification_targets",
    "check_cv",
    "check_is_fitted",
    "check_random_state",
    "compute_class_weight",
    "d2_tweedie_score",
    "delayed",
    "validate_data",
]
