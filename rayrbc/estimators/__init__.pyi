from .classifier import LinearSVC as LinearSVC
from .classifier import LogisticRegression as LogisticRegression
from .regressors import ElasticNet as ElasticNet
from .regressors import Lasso as Lasso
from .regressors import PoissonRegressor as PoissonRegressor
