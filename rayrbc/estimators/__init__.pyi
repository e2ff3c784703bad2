from .classifier import LinearSVC as LinearSVC
from .classifier import LogisticRegression as LogisticRegression
from .cross_validation import LassoCV as LassoCV
from .regressors import ElasticNet as ElasticNet
from .regressors import Lasso as Lasso
from .regressors import PoissonRegressor as PoissonRegressor
